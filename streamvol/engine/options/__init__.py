"""The settings that decide the numbers."""
