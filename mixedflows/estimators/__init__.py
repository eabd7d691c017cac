"""A posteriori error estimators. Each registers for a scheme and a name."""
