"""The numbers that `adapt` can put a tolerance on, and that `Solution.value` evaluates.

Goals and numbers can be added, subtracted and divided, and a goal can be multiplied by a number. A
pressure drop is `mean("pressure", "inlet") - mean("pressure", "outlet")`.
"""

from mixedflows.goals.definitions import Goal, at, flux, force, mean

__all__ = ["Goal", "at", "flux", "force", "mean"]
