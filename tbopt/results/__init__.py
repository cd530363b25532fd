"""What all kinds of result share."""
