"""Adaptivity that is driven by guaranteed bounds on a goal."""

from collections.abc import Iterator, Sequence
from typing import override

from mixedflows.adaptivity.assessment import Assessor, goal_assessors, goal_estimate
from mixedflows.adaptivity.history import Step
from mixedflows.discrete.scheme import Scheme
from mixedflows.goals.definitions import Goal
from mixedflows.goals.estimate import GoalEstimate
from mixedflows.goals.quantity import Quantity
from mixedflows.guaranteed import brackets


@goal_assessors.register(Scheme, "guaranteed")
class ByBracket(Assessor):
    """Judges by the width of the goal's bracket."""

    @override
    def check(self, goal: Goal) -> None:
        brackets.require_assumptions(self.scheme)

    @override
    def __call__(self, goal: Goal, before: Sequence[Step]) -> tuple[GoalEstimate, Quantity]:
        """Return the bracket's midpoint and half width. The latter is the estimate's total too."""
        found = brackets.bracket(self.scheme, goal, self.options)
        bracket = Quantity(found.centre, found.radius)
        return goal_estimate(self.scheme, found.centre, found.terms, found.contributions), bracket

    @override
    def warnings(self) -> Iterator[str]:
        yield from brackets.shape_warnings(self.scheme)
