"""Committed results on their way to the sinks and to `/stream`."""
