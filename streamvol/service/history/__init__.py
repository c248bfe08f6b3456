"""Bars from before now: from files, from vendors and from imports."""
