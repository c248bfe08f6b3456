"""A book's positions from a file, read with the parsers and by the rules of prices."""

from streamvol.files.positions.book import Positions, read_positions

__all__ = ["Positions", "read_positions"]
