"""Schemes with a Raviart-Thomas velocity and a discontinuous pressure."""
