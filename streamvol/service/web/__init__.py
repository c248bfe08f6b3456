"""What the daemon serves on its port."""
