"""Reports: the numbers, then their plots, then one HTML page."""
