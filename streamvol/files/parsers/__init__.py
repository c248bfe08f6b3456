"""Each format's bytes to a raw table."""
