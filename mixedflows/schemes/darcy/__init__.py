"""The Raviart-Thomas scheme for Darcy flow, with its estimators."""
