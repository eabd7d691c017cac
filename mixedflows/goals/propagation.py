"""The error of a goal with constants and ratios, from those of its linear parts.

This is interval arithmetic, so a guaranteed bracket of the parts gives one of the whole. If N and D
have the errors e and d, that of R = N / D is at most (e + |R| d) / (|D| - d).
"""

import math
from collections.abc import Iterator

from mixedflows.goals.definitions import Goal, divided
from mixedflows.goals.quantity import Quantity


def propagated(goal: Goal, parts: Iterator[Quantity]) -> tuple[Quantity, list[float]]:
    """Return a goal, and the magnitude of its derivative by each linear part.

    Args:
        goal: Any goal.
        parts: Its linear parts with their errors, in the order of `Goal._linear_parts`.
    """
    value = goal.constant
    error = 0.0
    derivatives = []
    if goal.terms:
        linear = next(parts)
        value += linear.value
        error += linear.error
        derivatives.append(1.0)
    for numerator, denominator in goal.ratios:
        above, by_above = propagated(numerator, parts)
        below, by_below = propagated(denominator, parts)
        ratio = divided(above.value, below.value)
        least = abs(below.value) - below.error
        value += ratio
        error += (above.error + abs(ratio) * below.error) / least if least > 0 else math.inf
        derivatives += [derivative / abs(below.value) for derivative in by_above]
        derivatives += [derivative * abs(ratio / below.value) for derivative in by_below]
    return Quantity(value, error), derivatives
