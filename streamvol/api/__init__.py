"""The engine, for Python callers."""

from streamvol.api.estimator import Estimator
from streamvol.api.in_memory import estimate
from streamvol.api.state import read_state

__all__ = ["Estimator", "estimate", "read_state"]
