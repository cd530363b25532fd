"""What every floor shares: array types, the time limit, Ctrl-C, size limits, progress bars and `Status`."""
