"""The engine, for Python callers."""

from streamvol.api.estimator import Estimator
from streamvol.api.in_memory import estimate

__all__ = ["Estimator", "estimate"]
