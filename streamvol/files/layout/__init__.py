"""Which of a sheet's columns holds what."""
