"""Schemes with a Raviart-Thomas pseudostress and a discontinuous velocity."""
