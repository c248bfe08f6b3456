"""Small helpers that know nothing of bars or volatility."""
