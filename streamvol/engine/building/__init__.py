"""Longer bars from shorter ones, and bars from trades. A *part* is a bar that goes into another."""
