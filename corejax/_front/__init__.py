"""The command line, with its tables and plots."""
