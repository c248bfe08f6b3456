"""Reading price files and writing result files."""
