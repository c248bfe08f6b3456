"""Looking after a state folder's series, whether or not a daemon is running on it."""
