"""Newton-Krylov solvers for the block systems of mixed methods, and their preconditioners.

They know a scheme only by its `Problem`. The Architecture page maps the modules.
"""
