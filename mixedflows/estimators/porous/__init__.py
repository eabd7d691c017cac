"""The estimators of the porous schemes."""
