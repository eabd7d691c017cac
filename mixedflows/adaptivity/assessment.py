"""How an adaptive run judges each mesh: by an estimator's norm, or by the error of a goal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mixedflows.adaptivity.history import Step
from mixedflows.domain.protocol import Refinable
from mixedflows.estimators.estimate import Estimate, estimate, find_estimator
from mixedflows.goals import dual
from mixedflows.goals.definitions import Goal
from mixedflows.goals.functional import require_support
from mixedflows.goals.quantity import Quantity
from mixedflows.guaranteed import brackets
from mixedflows.parallel import total
from mixedflows.schemes.base import Scheme
from mixedflows.solution import Solution, scheme_of
from mixedflows.solvers.problem import Options

FIRST_SAFETY = 50
"""The bar over the sum S of the indicators, until S has halved."""

LEAST_SAFETY = 2
"""The least bar over S after that."""

EXTRAPOLATION_SAFETY = 3
"""The bar over the error that is left if the goal goes on changing in proportion to S."""

ROUND_OFF = 1e-15
"""The least S, over the sum of the magnitudes of the goal's terms."""


class Assessor(Protocol):
    """Judges the solutions of one run. Both methods are collective."""

    def check(self, scheme: Scheme) -> None:
        """Refuse the first mesh's scheme, before it is solved, if it cannot be judged."""

    def __call__(
        self, solution: Solution, before: Sequence[Step]
    ) -> tuple[Estimate, Quantity | None]:
        """Return the indicators to mark by, and the goal if there is one."""


@dataclass(frozen=True)
class ByEstimator:
    """Judges by an estimate of the error in a norm."""

    name: str

    def check(self, scheme: Scheme) -> None:
        """Refuse a scheme that has no such estimator."""
        find_estimator(scheme, self.name)

    def __call__(self, solution: Solution, before: Sequence[Step]) -> tuple[Estimate, None]:
        """Estimate the error."""
        return estimate(solution, estimator=self.name), None


@dataclass(frozen=True)
class ByGoal:
    """Judges by a second solve of one degree more, and its adjoint.

    Attributes:
        goal: The goal.
        set_up: Makes the run's scheme on a mesh, at a degree.
        options: For both solves.
    """

    goal: Goal
    set_up: Callable[[Refinable, int], Scheme]
    options: Options

    def check(self, scheme: Scheme) -> None:
        """Refuse a scheme, or a goal, that cannot be served."""
        require_support(scheme)

    def __call__(self, solution: Solution, before: Sequence[Step]) -> tuple[Estimate, Quantity]:
        """Return the goal at the higher degree. The estimate's total is S."""
        low, comm = scheme_of(solution), solution.domain.comm
        found = dual.change(
            self.goal, low, self.set_up(low.marked_mesh, low.degree + 1), self.options
        )
        # The two shares are kept apart, since they cancel where an unresolved layer does most harm.
        shares = {"residual": abs(found.residual), "consistency": abs(found.consistency)}
        shares |= found.unresolved
        terms = {name: total(comm, cells) for name, cells in shares.items()}
        # What nonlinearity and the solvers' tolerances leave unexplained.
        terms["remainder"] = abs(
            found.high - found.low - total(comm, found.residual + found.consistency)
        )
        terms["round-off"] = ROUND_OFF * found.size
        judged = _estimate(solution, found.high, terms, np.sum([*shares.values()], axis=0))
        bar = error_bar(found.high, judged.total, before)
        if raster := total(comm, found.raster):  # No degree lowers it, so it stays out of S.
            apart = judged.indicators, np.sqrt(raster * found.raster)
            judged = replace(judged, terms={**terms, "raster": raster}, apart=apart)
        return judged, Quantity(found.high, bar + raster)


@dataclass(frozen=True)
class ByBracket:
    """Judges by guaranteed bounds on a goal."""

    goal: Goal
    options: Options

    def check(self, scheme: Scheme) -> None:
        """Refuse a problem that the proof does not cover."""
        brackets.require_assumptions(scheme)

    def __call__(self, solution: Solution, before: Sequence[Step]) -> tuple[Estimate, Quantity]:
        """Return the bracket's midpoint and half width. The latter is the estimate's total too."""
        found = brackets.bracket(scheme_of(solution), self.goal, self.options)
        goal = Quantity(found.centre, found.radius)
        return _estimate(solution, goal.value, found.terms, found.shares), goal


def _estimate(
    solution: Solution, value: float, terms: Mapping[str, float], shares: NDArray
) -> Estimate:
    """Sum the terms of a goal's error, and divide the sum's square among the cells."""
    size = sum(terms.values())
    indicators = size * np.sqrt(shares / (total(solution.domain.comm, shares) or 1))
    return Estimate(size, indicators, terms, lambda: abs(value))


def error_bar(value: float, size: float, before: Sequence[Step]) -> float:
    """Return the bar of a goal's value, given the sum S of its indicators and the earlier steps.

    At a strong singularity one more degree gains little, and S is far below the error. How much
    error there is to each unit of S shows in how the value has moved while S has halved.
    """
    for step in reversed(before):
        if step.goal is not None and step.estimate >= 2 * size > 0:
            ratio = abs(value - step.goal.value) / (step.estimate - size)
            return size * max(LEAST_SAFETY, EXTRAPOLATION_SAFETY * ratio)
    return FIRST_SAFETY * size
