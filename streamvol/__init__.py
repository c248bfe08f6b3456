"""Estimate and forecast volatility, bar by bar."""
