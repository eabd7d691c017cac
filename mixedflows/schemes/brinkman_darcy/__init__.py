"""The vorticity-based mixed scheme for Brinkman-Darcy flow, with its estimators."""
