"""What the daemon knows of its own health and work."""
