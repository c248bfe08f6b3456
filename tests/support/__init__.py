"""Servers, data and slow references that the tests share."""
