"""The error bar of a goal from the solutions of two degrees: a hierarchical estimate.

The value is that of the higher degree. The dual-weighted residual divides its change from the lower
among the cells, and the magnitudes of those contributions sum to S. Where a scheme names its flux,
local saturation constants turn them into the error E that is left at the higher degree, and the
bar is a small multiple of E. For other schemes it is a larger one of S. Either factor grows if
the value has moved more, since an earlier mesh, than the estimate has fallen.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np

from mixedflows.adaptivity.assessment import (
    Assessor,
    goal_assessors,
    goal_estimate,
    solve_and_keep,
    with_blind_spots,
)
from mixedflows.adaptivity.history import Step
from mixedflows.discrete.scheme import Scheme
from mixedflows.estimators import blind_spots
from mixedflows.goals import dual
from mixedflows.goals.definitions import Goal
from mixedflows.goals.estimate import GoalEstimate
from mixedflows.goals.functional import require_support
from mixedflows.goals.quantity import Quantity
from mixedflows.goals.saturation import Saturation
from mixedflows.runtime import limits
from mixedflows.runtime.parallel import total
from mixedflows.solution import Solution, solve_scheme

SAFETY = 2
"""The least bar over the estimate, E or S."""

NETTED_SAFETY = 4
"""The same if only the net consistency error counts, since that may be small by chance."""

FIRST_SAFETY = 50
"""The bar over S, until S has halved."""

EXTRAPOLATION_SAFETY = 3
"""The bar over the error that is left if the goal goes on changing in proportion to S."""

PATCH_CELLS = {2: 6, 3: 24}
"""By dimension, the cells round a vertex of a regular mesh."""

COARSE_SAFETY = 10
"""A further factor on E for a mesh with fewer. By symmetry alone, its two degrees may agree."""

GOAL_ROUND_OFF = 1e-15
"""The least estimate, over the sum of the magnitudes of the goal's terms."""

SOLVER_ERROR = 1e-12
"""The least bar, over the same."""


@goal_assessors.register(Scheme, "scaled")
class TwoDegrees(Assessor):
    """Solves at a second degree as well, and at the higher one adjoint problem for each goal."""

    @property
    def _saturates(self) -> bool:
        return self.scheme._energy_field is not None

    @property
    def _looks_down(self) -> bool:
        """Whether the second degree is the lower. In 3D, a higher one would cost five solves."""
        scheme = self.scheme
        if scheme.degree == limits.MAX_DEGREE[scheme.dim]:
            return True
        return scheme.dim == 3 and self._saturates and scheme.degree > scheme._lowest_degree

    @override
    def check(self, goal: Goal) -> None:
        scheme = self.scheme
        require_support(scheme, goal)
        if not self._looks_down:
            cells = scheme.marked_mesh.num_cells
            fewest = limits.fewest_dofs(cells, scheme.degree + 1, scheme.dim)
            limits.check_size(scheme.mesh.comm, cells, fewest)

    @override
    def solve(self, stack: ExitStack) -> Solution:
        # The lower degree comes first, so that its solver is gone when the other is made.
        scheme = self.scheme
        if self._looks_down:
            self._low = self.set_up(scheme.marked_mesh, scheme.degree - 1)
            self._high = scheme
            dual.interpolate_unknowns(scheme, self._low)
            lower = solve_scheme(self._low, self.options)
        else:
            self._low = scheme
            lower = solve_scheme(scheme, self.options)
            self._high = self.set_up(scheme.marked_mesh, scheme.degree + 1)
        dual.interpolate_unknowns(self._low, self._high)
        higher, self._solver = solve_and_keep(self._high, self.options, stack)
        return higher if self._looks_down else lower

    @cached_property
    def _saturation(self) -> Saturation:
        return Saturation(self._low, self._high)

    @override
    def __call__(self, goal: Goal, before: Sequence[Step]) -> tuple[GoalEstimate, Quantity]:
        comm = self.scheme.mesh.comm
        found = dual.estimate(goal, self._low, self._high, self._solver)
        # The two count apart, since they cancel where an unresolved layer does most harm.
        by_cell = {"residual": abs(found.residual), "consistency": abs(found.consistency)}
        netted = any(term.weighted_by_degree for _, term in goal.terms)
        if netted:
            net = abs(total(comm, found.consistency))
            by_cell["consistency"] *= net / (total(comm, by_cell["consistency"]) or 1)
        constants = None
        if self._saturates:
            constants = self._saturation.constants(found)
            tail = constants / (1 - constants)
            by_cell["residual"] = self._saturation.uncancelled(tail * found.residual)
            by_cell["consistency"] *= tail
            by_cell["points"] = self._saturation.at_points(goal, constants)
        by_cell |= found.unresolved
        terms = {name: total(comm, cells) for name, cells in by_cell.items()}
        # What nonlinearity and the solvers' tolerances leave unexplained.
        explained = total(comm, found.residual + found.consistency)
        terms["remainder"] = abs(found.high - found.low - explained)
        terms["round-off"] = GOAL_ROUND_OFF * found.size
        estimate = goal_estimate(self.scheme, found.high, terms, np.sum([*by_cell.values()], 0))
        if not found.unresolved:  # Such an error stays until the cells are as small as its cause.
            estimate = replace(estimate, saturation=constants, degree=self._high.degree)

        observed = _observed_effectivity(found.high, estimate.total, before)
        if self._saturates:
            coarse = self.scheme.marked_mesh.num_cells < PATCH_CELLS[self.scheme.dim]
            factor = SAFETY * max(COARSE_SAFETY if coarse else 1, observed or 0)
        else:
            factor = FIRST_SAFETY if observed is None else EXTRAPOLATION_SAFETY * observed
        factor = max(factor, NETTED_SAFETY if netted else SAFETY)
        bar = max(factor * estimate.total, SOLVER_ERROR * found.size)
        spots = blind_spots.of_goal(self._high, found.adjoint, found.size)
        return with_blind_spots(estimate, Quantity(found.high, bar), spots)


def _observed_effectivity(value: float, estimate: float, before: Sequence[Step]) -> float | None:
    """Return the error to each unit of the estimate, as it shows since that was twice as large.

    At a strong singularity one more degree gains little, and the estimate can be far too low.
    """
    for step in reversed(before):
        if step.goal is not None and step.estimate >= 2 * estimate > 0:
            return abs(value - step.goal.value) / (step.estimate - estimate)
    return None
