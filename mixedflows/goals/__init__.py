"""The numbers that `adapt` can put a tolerance on. They mirror the methods of `Solution`.

Goals can be added, subtracted, and multiplied or divided by numbers. A pressure drop is
`mean("pressure", "inlet") - mean("pressure", "outlet")`.
"""

from mixedflows.goals.definitions import Goal, at, flux, force, mean

__all__ = ["Goal", "at", "flux", "force", "mean"]
