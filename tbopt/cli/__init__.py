"""The command line: arguments in; tables, JSON, files and an exit status out. No numerics."""
