"""The engine, for Python callers."""

from streamvol.api.book import estimate_book
from streamvol.api.estimator import Estimator
from streamvol.api.in_memory import estimate
from streamvol.api.state import read_state

__all__ = ["Estimator", "estimate", "estimate_book", "read_state"]
