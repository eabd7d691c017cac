"""The interface between an adaptive run and the methods that put an error bar on a goal."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from mixedflows.adaptivity.history import Step
from mixedflows.discrete.by_scheme import ByScheme
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain.protocol import Refinable
from mixedflows.estimators.blind_spots import BlindSpot
from mixedflows.exceptions import InputError
from mixedflows.goals.definitions import Goal
from mixedflows.goals.estimate import GoalEstimate
from mixedflows.goals.quantity import Quantity
from mixedflows.runtime.parallel import total
from mixedflows.solution import Solution, solve_scheme
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options

type SetUp = Callable[[Refinable, int], Scheme]
"""Makes a run's scheme on a mesh, at a degree."""


@dataclass
class Assessor(ABC):
    """Solves the flow on one mesh, and then estimates the error of each goal that it is given.

    Each kind registers with `goal_assessors`. Its methods are collective. The goals that reach it
    are linear: the run itself sees to constants, ratios and several goals.

    Attributes:
        scheme: The scheme of this mesh.
        set_up: Makes it again, at another degree.
        options: For every solve.
    """

    scheme: Scheme
    set_up: SetUp
    options: Options

    @abstractmethod
    def check(self, goal: Goal) -> None:
        """Refuse a goal that cannot be assessed. It is called before the run's first solve."""

    def solve(self, stack: ExitStack) -> Solution:
        """Solve `scheme`, and whatever else all goals need.

        Args:
            stack: It is closed after the last goal, and frees what was entered into it.
        """
        return solve_scheme(self.scheme, self.options)

    @abstractmethod
    def __call__(self, goal: Goal, before: Sequence[Step]) -> tuple[GoalEstimate, Quantity]:
        """Return the indicators to mark by and the goal, given its steps on the earlier meshes."""

    def warnings(self) -> Iterator[str]:
        """Say what the bars on this mesh leave out. It needs only the solved `scheme`."""
        yield from ()


goal_assessors = ByScheme[type[Assessor]]()
"""The ways to a goal's error bar, by scheme and by the name of the estimator."""


def find_assessor(scheme: Scheme, estimator: str) -> type[Assessor]:
    """Look up how the goals of a scheme get their bars."""
    if (kind := goal_assessors.of(scheme).get(estimator)) is None:
        raise InputError(f"a goal has an estimate of its own, and takes no estimator={estimator!r}")
    return kind


def solve_and_keep(scheme: Scheme, options: Options, stack: ExitStack) -> tuple[Solution, Solver]:
    """Solve a scheme, and keep its solver for adjoint problems until a stack is closed."""
    kept: list[Solver] = []
    keeping = replace(options, keep=lambda solver: kept.append(stack.enter_context(solver)))
    solution = solve_scheme(scheme, keeping)
    return solution, kept[-1] if kept else stack.enter_context(Solver(scheme.problem(), options))


def goal_estimate(
    scheme: Scheme, value: float, terms: Mapping[str, float], by_cell: NDArray
) -> GoalEstimate:
    """Sum the terms of a goal's error, and divide the sum in proportion to `by_cell`."""
    return GoalEstimate.from_errors(value, terms, by_cell / (total(scheme.mesh.comm, by_cell) or 1))


def with_blind_spots(
    estimate: GoalEstimate, goal: Quantity, spots: Sequence[BlindSpot]
) -> tuple[GoalEstimate, Quantity]:
    """Add to an estimate, and to a goal's bar, the errors that no residual shows."""
    widened = Quantity(goal.value, goal.error + sum(spot.total for spot in spots))
    return estimate.including(spots), widened
