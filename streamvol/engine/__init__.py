"""Bars in, results out. No I/O, no clock, no asyncio."""
