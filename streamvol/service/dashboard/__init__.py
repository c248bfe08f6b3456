"""The page at `/`: its files, and the data that the API does not give it."""
