"""Books in the daemon: their holdings' way to the disk, and their results' way from it."""
