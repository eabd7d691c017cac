"""Stopping criteria: when an adaptive run ends, and why."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

from mixedflows.adaptivity.history import History, Step
from mixedflows.discrete import rasters
from mixedflows.estimators.estimate import Estimate
from mixedflows.exceptions import ConvergenceError, InputError, check_integer, listing, percent
from mixedflows.goals.estimate import GoalEstimate
from mixedflows.runtime.parallel import total
from mixedflows.solution import scheme_of

type Tolerance = float | Mapping[str, float] | None

LEAST_GROWTH = 1.1
"""A last step that could not grow the problem by this factor is not worth its solve."""

PATIENCE = 100_000
"""The number of unknowns below which no run counts as stalled."""

VANISHING = 1e-4
"""A goal counts as zero if its bar still holds zero after it has shrunk by this factor."""

NOISE = 1e4
"""An estimate that has stopped falling, within this factor of round-off, is taken for that."""

CROWDED = 0.8
"""A tolerance is out of reach if errors that no refinement lowers take this fraction of it."""

MINOR = 0.1
"""Beside such errors, the rest is not worth lowering below this fraction of them."""

REASONS = {
    "max_dofs": "max_dofs allows no finer mesh",
    "max_steps": "max_steps allows no further mesh",
    "memory": "the next mesh would not fit into memory. Use more machines, or a higher degree",
    "raster": "the mesh is still far from following the jumps of the data",
    "walls": "the mesh's walls may be off the true ones by more, which no refinement changes",
    "corners": "the flow through corners of high contrast is beyond any mesh",
    "round-off": "round-off allows no better",
    "zero": "the goal cannot be told from zero, so give an absolute_tolerance",
    "stalled": "refinement no longer narrows the bar",
}


@dataclass(frozen=True)
class Limits:
    """The rules that a user gave, for one goal or for a norm.

    With a tolerance alone, the run also watches itself.
    """

    tolerance: float | None
    absolute_tolerance: float | None
    max_dofs: float | None
    max_steps: int | None

    def __post_init__(self) -> None:
        if self.open_ended and not self.has_tolerance:
            raise InputError(
                "adapt needs a rule to stop by: tolerance, absolute_tolerance, a finite max_dofs, "
                "or max_steps"
            )
        for name in "tolerance", "absolute_tolerance", "max_dofs":
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and float(value) > 0):
                raise InputError(f"{name} must be a positive number, not {value!r}")
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 1)

    @property
    def has_tolerance(self) -> bool:
        """Whether an accuracy was asked for."""
        return self.tolerance is not None or self.absolute_tolerance is not None

    @property
    def open_ended(self) -> bool:
        """Whether nothing limits the size of the run."""
        return self.max_dofs is None and self.max_steps is None

    def met(self, step: Step) -> bool:
        """Tell whether a step is as accurate as was asked."""
        absolute = _error(step) <= (self.absolute_tolerance or -1)
        return absolute or step.relative <= (self.tolerance or -1)

    def allowed(self, step: Step) -> float:
        """Return the largest error that would meet a tolerance, or zero if there is none."""
        if step.goal is not None:
            size = abs(step.goal.value)
        else:
            size = step.estimate / step.relative if step.relative else 0
        return max((self.tolerance or 0) * size, self.absolute_tolerance or 0)

    def reached(self, history: History) -> str | None:
        """Name the limit that the last step has reached, if any; raise if none ever will be."""
        steps = history.steps
        last = steps[-1]
        if self.met(last):
            return "tolerance"
        if blind_spot := self._beyond_refinement(history):
            return blind_spot
        if self.max_steps is not None and len(steps) >= self.max_steps:
            return "max_steps"
        if self.max_dofs is not None and LEAST_GROWTH * last.dofs > self.max_dofs:
            return "max_dofs"
        if not self.open_ended:
            return None
        if (raster := history.estimate.terms.get("raster", 0)) > _error(last) / 2:
            return "raster" if last.dofs > PATIENCE and raster > 2 * self.allowed(last) else None
        if last.goal is not None:
            return self._hopeless(history)
        if _stalled(steps):
            raise ConvergenceError(
                "the estimate has not fallen over a hundredfold refinement, so the tolerance "
                "is out of reach. Is the exact flow zero? To go on regardless, give max_dofs"
            )
        return None

    def advice(self, history: History) -> Iterator[str]:
        """Name what alone keeps the last step from its tolerance, or else is most of its error."""
        step = history.steps[-1]
        found = history.estimate
        if isinstance(found, GoalEstimate):
            limit = (self.allowed(step) if self.has_tolerance else _error(step)) / 2
            if not self.met(step):
                spots = found.blind_spots or ()
                largest = max((spot.total for spot in spots), default=0)
                if sum(spot.total for spot in spots) > limit:
                    yield from (spot.advice for spot in spots if spot.total >= min(limit, largest))
            return
        limit = self.allowed(step) if self.has_tolerance else _error(step) / 2**0.5
        if found.terms.get("raster", 0) > limit and (
            missed := rasters.missed(scheme_of(history.solution))
        ):
            what = "exceeds the tolerance" if self.has_tolerance else "is most of the estimate"
            yield missed.advice(f"and that error alone {what}")

    def _beyond_refinement(self, history: History) -> str | None:
        """Name the blind spot that bars the tolerance, once the rest of the error hardly counts."""
        found = history.estimate
        if not (self.has_tolerance and isinstance(found, GoalEstimate) and found.blind_spots):
            return None
        last = history.steps[-1]
        fixed = found.unseen(refinable=False)
        allowed = self.allowed(last)
        spots = [spot for spot in found.blind_spots if not spot.refinable]
        rest = _error(last) - fixed
        for spot in spots:
            if spot.term == "corners":  # What the estimate sees of a contact falls no faster.
                seen = total(history.solution.domain.comm, found.errors[spot.contributions > 0])
                rest -= (rest - found.unseen(refinable=True)) * seen / (found.total or 1)
        if fixed > CROWDED * allowed and rest <= max(allowed, MINOR * fixed):
            return max(spots, key=lambda spot: spot.total).term
        return None

    def _hopeless(self, history: History) -> str | None:
        """Say why a run with a goal will not reach its tolerance, if that has become plain."""
        steps = history.steps
        last = steps[-1]
        errors = [_error(step) for step in steps]
        least = min(errors)
        first = next(filter(math.isfinite, errors), 0)
        noise = is_noise(history.estimate) and len(steps) > 2 and 2 * errors[-1] >= errors[-3]
        vanishes = last.relative >= 1 and (noise or least < VANISHING * first)
        if vanishes and self.absolute_tolerance is None:
            return "zero"
        if noise:
            return "round-off"
        earlier = [_error(step) for step in _alike(steps) if 10 * step.dofs < last.dofs]
        stalled = last.dofs > PATIENCE and earlier and least >= 0.9 * min(earlier)
        return "stalled" if stalled else None


def limits_by_goal(
    names: list[str] | None,
    tolerance: Tolerance,
    absolute_tolerance: Tolerance,
    max_dofs: float | None,
    max_steps: int | None,
) -> dict[str, Limits]:
    """Give each of several goals its limits. Any other run has one set, with the empty name."""

    def of(name: str, given: Tolerance) -> float | None:
        if not isinstance(given, Mapping):
            return given
        if names is None:
            raise InputError(f"a tolerance by name needs a dict of goals, but it is {given!r}")
        if unknown := [key for key in given if key not in names]:
            raise InputError(f"a tolerance names {unknown[0]!r}; the goals are: {listing(names)}")
        return given.get(name)

    limits = {}
    for name in names or [""]:
        own = of(name, tolerance), of(name, absolute_tolerance)
        if own == (None, None) and (tolerance or absolute_tolerance):
            raise InputError(f"the goal {name!r} has neither a tolerance nor an absolute_tolerance")
        limits[name] = Limits(*own, max_dofs, max_steps)
    return limits


def is_noise(estimate: Estimate) -> bool:
    """Tell whether a goal's estimate is near its round-off."""
    return estimate.total < NOISE * estimate.terms.get("round-off", 0)


def is_better(step: Step, other: Step) -> bool:
    """Tell whether a step's bar is narrower than another's; with several goals, their product."""

    def width(step: Step) -> float:
        goals = [step.goal] if step.goal else step.goals.values()
        return sum(math.log(max(goal.error, 1e-300)) for goal in goals)

    return width(step) < width(other)


def shortfall(best: History, name: str, reason: str, steps: int) -> str:
    """Say why a run of so many steps ended short of a tolerance, given the one that it returns."""
    step = best.steps[-1]
    number = len(best.steps) - 1
    why = REASONS[reason]
    if step.goal is None:
        return f"adapt stops at {percent(step.relative)}, short of its tolerance: {why}"
    if math.isinf(step.goal.error) and reason in {"zero", "round-off", "stalled"}:
        why = "the denominator of a ratio cannot be told from zero"
    elif best.estimate.terms.get("consistency", 0) > best.estimate.total / 2 and number + 1 < steps:
        why += (
            ". Finer meshes did worse, as they do at an unresolved porous layer: a narrower bar "
            "needs cells there as thin as the square root of the permeability"
        )
    goal = f"{name} {step.goal}".lstrip()
    return f"adapt returns step {number}, its best, with {goal}, short of its tolerance: {why}"


def _error(step: Step) -> float:
    return step.estimate if step.goal is None else step.goal.error


def _alike(steps: tuple[Step, ...]) -> list[Step]:
    """Return the steps of the last one's scheme. The unknowns of another do not compare."""
    return [step for step in steps if step.method == steps[-1].method]


def _stalled(steps: tuple[Step, ...]) -> bool:
    """Tell whether a large run's estimate, absolute or relative, has failed to fall."""
    last = steps[-1]
    earlier = [step for step in _alike(steps) if 100 * step.dofs < last.dofs]
    if last.dofs <= PATIENCE or not earlier:
        return False
    absolute = max(step.estimate for step in earlier)
    relative = max(step.relative for step in earlier)
    return last.estimate > 0.9 * absolute or last.relative > 0.9 * relative
