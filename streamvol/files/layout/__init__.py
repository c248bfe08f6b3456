"""Which of a table's columns holds what."""
