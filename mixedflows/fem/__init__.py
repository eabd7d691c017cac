"""Compiling, integrating and evaluating UFL."""
