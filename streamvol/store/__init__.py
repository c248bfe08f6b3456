"""Durable state: a journal of bars, checkpoints, and the archive."""
