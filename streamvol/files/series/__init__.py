"""From tables whose columns are understood to named series of bars."""
