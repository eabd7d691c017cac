"""Static condensation of a Jacobian that is kept cell by cell, and solvers for what remains."""
