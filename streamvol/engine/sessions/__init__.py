"""When a series' market trades, and where each bar falls in that."""
