"""Hybridisation of schemes with unknowns in H(div), and multigrid for the multipliers."""
