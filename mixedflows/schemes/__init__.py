"""The discretisations. Each registers for a model and a method."""
