"""Results from a daemon or a broker, for subscribers. Nothing here loads numba."""

from streamvol.client.subscription import subscribe

__all__ = ["subscribe"]
