"""The page at `/`: its files, and the one route of data that the API does not give it."""
