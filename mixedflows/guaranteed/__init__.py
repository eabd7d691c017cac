"""Bounds with no unknown constant, after Prager and Synge: on the error, and on goals."""
