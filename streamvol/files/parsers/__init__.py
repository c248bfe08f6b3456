"""Each format's bytes to a sheet."""
