"""Guaranteed bounds for Darcy flow."""
