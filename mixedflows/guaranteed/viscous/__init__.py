"""Guaranteed bounds for Stokes and Brinkman flow."""
