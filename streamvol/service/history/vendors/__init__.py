"""Keeping series whole from their vendors' history: warm at the start, and with no hole later."""
