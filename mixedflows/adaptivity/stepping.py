"""One step of an adaptive run: solve, estimate, and add to the record."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property

from mixedflows.adaptivity import hierarchical  # noqa: F401  It registers the default assessor.
from mixedflows.adaptivity.assessment import Assessor, SetUp, find_assessor
from mixedflows.adaptivity.history import History, Step
from mixedflows.discrete.scheme import Scheme
from mixedflows.estimators.estimate import Estimate, estimate, find_estimator
from mixedflows.exceptions import InputError
from mixedflows.goals.definitions import Goal
from mixedflows.goals.estimate import GoalEstimate, weighted_sum
from mixedflows.goals.finiteness import require_finite
from mixedflows.goals.propagation import propagated
from mixedflows.goals.quantity import Quantity, relative_error
from mixedflows.models.base import Exact
from mixedflows.solution import Solution, errors, solve_scheme
from mixedflows.solvers.problem import Options

type Assessment = tuple[GoalEstimate, Quantity]


@dataclass(frozen=True)
class Stepper:
    """Takes the steps of one run. Its methods are collective, and its fields those of `adapt`."""

    goal: Goal | Mapping[str, Goal] | None
    estimator: str
    exact: Exact | None
    set_up: SetUp
    options: Options

    def __post_init__(self) -> None:
        if self.goal is not None and not self._goals:
            raise InputError("goal is an empty dict: name at least one, or leave it out")
        for name, goal in self._goals.items():
            if not isinstance(name, str):
                raise InputError(f"the names of goals must be strings, not {name!r}")
            if isinstance(goal, list | tuple):
                raise InputError(
                    "several goals go into a dict by name: goal={'drag': a, 'lift': b}"
                )
            if not isinstance(goal, Goal):
                raise InputError(
                    "goal must come from mixedflows.goals, such as flux(part), or be a dict of "
                    f"such by name, not {goal!r}"
                )

    def check(self, scheme: Scheme) -> None:
        """Refuse the first mesh's scheme, before it is solved, if its error cannot be estimated."""
        if self.goal is None:
            find_estimator(scheme, self.estimator)
        for part in self._parts.values():
            self._assessor(scheme).check(part)
            require_finite(scheme, part)

    def __call__(self, scheme: Scheme, started: float, before: tuple[Step, ...] = ()) -> History:
        """Solve a scheme whose mesh was begun at some time, and append it to the earlier steps."""
        if self.goal is None:
            solution = solve_scheme(scheme, self.options)
            found = estimate(solution, estimator=self.estimator)
            step = self._record(solution, found, found.relative, started)
            return History((*before, step), solution, found)

        assessor = self._assessor(scheme)
        with ExitStack() as stack:
            solution = assessor.solve(stack)
            parts = {
                key: assessor(part, [_of_part(step, number) for step in before])
                for number, (key, part) in enumerate(self._parts.items())
            }
        estimates: dict[str, GoalEstimate] = {}
        goals: dict[str, Quantity] = {}
        for name, goal in self._goals.items():
            estimates[name], goals[name] = _combined(goal, parts)
        relative = max(map(relative_error, goals.values()))
        if isinstance(self.goal, Goal):
            found = estimates[""]
            step = replace(self._record(solution, found, relative, started), goal=goals[""])
        else:
            sizes = {name: max(abs(goals[name].value), e.total) for name, e in estimates.items()}
            found = weighted_sum(1, [(1 / (sizes[name] or 1), e) for name, e in estimates.items()])
            step = replace(self._record(solution, found, relative, started), goals=goals)
        if not (isinstance(self.goal, Goal) and self.goal._is_linear):
            numbers = ((q.value, q.error, e.total) for e, q in parts.values())
            step = replace(step, _parts=tuple(numbers))
        return History((*before, step), solution, found, None, step.goal, step.goals, estimates)

    def warnings(self, scheme: Scheme) -> Iterator[str]:
        """Say what the estimate of a solved scheme leaves out."""
        if self.goal is not None:
            yield from self._assessor(scheme).warnings()

    @cached_property
    def _goals(self) -> Mapping[str, Goal]:
        """The goals by name. A single one has the empty name."""
        if self.goal is None:
            return {}
        return dict(self.goal) if isinstance(self.goal, Mapping) else {"": self.goal}

    @cached_property
    def _parts(self) -> dict[tuple, Goal]:
        """The linear goals that all are made of, each once. Each takes one adjoint solve a mesh."""
        parts = (part for goal in self._goals.values() for part in goal._linear_parts())
        return {_identity(part): part for part in parts}

    def _assessor(self, scheme: Scheme) -> Assessor:
        return find_assessor(scheme, self.estimator)(scheme, self.set_up, self.options)

    def _record(self, solution: Solution, found: Estimate, relative: float, started: float) -> Step:
        seconds = solution.domain.comm.bcast(time.perf_counter() - started)
        measured = {} if self.exact is None else errors(solution, self.exact)
        error = None
        if self.goal is None:
            error = measured.get("total" if self.estimator == "paper" else "energy")
        return Step(
            cells=solution.domain.num_cells,
            dofs=solution.dofs,
            estimate=found.total,
            relative=relative,
            errors=measured,
            effectivity=error / found.total if error is not None and found.total else None,
            newton_steps=solution.newton_steps,
            seconds=seconds,
            method=solution.method,
        )


def _identity(part: Goal) -> tuple:
    """Key a linear goal by its terms as objects, since their data may be arrays or functions."""
    return tuple((weight, id(term)) for weight, term in part.terms)


def _of_part(step: Step, number: int) -> Step:
    """Return a step as it would be had one linear part been the goal."""
    if not step._parts:
        return step
    value, error, total = step._parts[number]
    return replace(step, goal=Quantity(value, error), estimate=total)


def _combined(goal: Goal, parts: Mapping[tuple, Assessment]) -> Assessment:
    """Assess a goal, given the linear parts of all."""
    own = [parts[_identity(part)] for part in goal._linear_parts()]
    if goal._is_linear:
        return own[0]
    quantity, derivatives = propagated(goal, (quantity for _, quantity in own))
    summands = [(weight, found) for weight, (found, _) in zip(derivatives, own, strict=True)]
    return weighted_sum(quantity.value, summands), quantity
