"""The estimators of the pseudostress schemes."""
