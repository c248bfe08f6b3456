"""The daemon's settings, as given and as resolved."""
