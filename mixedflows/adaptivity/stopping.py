"""When an adaptive run ends, and why."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

from mixedflows.adaptivity.history import History, Step
from mixedflows.exceptions import ConvergenceError, InputError, check_integer, percent
from mixedflows.schemes import rasters
from mixedflows.solution import scheme_of

LEAST_GROWTH = 1.1
"""A last step that could not grow the problem by this factor is not worth its solve."""

PATIENCE = 100_000
"""The number of unknowns below which no run counts as stalled."""

VANISHING = 1e-4
"""A goal counts as zero if its bar still holds zero after it has shrunk by this factor."""

NOISE = 1e4
"""An estimate that has stopped falling, within this factor of round-off, is taken for that."""

REASONS = {
    "max_dofs": "max_dofs allows no finer mesh",
    "max_steps": "max_steps allows no further mesh",
    "memory": "the next mesh would not fit into memory. Use more machines, or a higher degree",
    "raster": "the mesh is still far from following a Grid",
    "round-off": "round-off allows no better",
    "zero": "the goal cannot be told from zero, so give an absolute_tolerance",
    "stalled": "refinement no longer narrows the bar",
}


@dataclass(frozen=True)
class Limits:
    """The rules that a user gave. With a tolerance alone, the run also watches itself."""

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

    def reached(self, history: History) -> str | None:
        """Name the limit that the last step has reached, if any; raise if none ever will be."""
        steps, last = history.steps, history.steps[-1]
        if last.relative <= (self.tolerance or -1) or _error(last) <= (
            self.absolute_tolerance or -1
        ):
            return "tolerance"
        if self.max_steps is not None and len(steps) >= self.max_steps:
            return "max_steps"
        if self.max_dofs is not None and LEAST_GROWTH * last.dofs > self.max_dofs:
            return "max_dofs"
        if not self.open_ended:
            return None
        if (raster := history.estimate.terms.get("raster", 0)) > _error(last) / 2:
            return "raster" if last.dofs > PATIENCE and raster > 2 * self._allowed(last) else None
        if last.goal is not None:
            return self._hopeless(history)
        if _stalled(steps):
            raise ConvergenceError(
                "the estimate has not fallen over a hundredfold refinement, so the tolerance "
                "is out of reach. Is the exact flow zero? To go on regardless, give max_dofs"
            )
        return None

    def raster_warnings(self, history: History) -> Iterator[str]:
        """Say so if a Grid alone keeps a run from its tolerance, or else is most of its error."""
        step = next(s for s in reversed(history.steps) if s.dofs == history.solution.dofs)
        limit = self._allowed(step) if self.has_tolerance else _error(step) / 2**0.5
        if history.estimate.terms.get("raster", 0) > limit and (
            missed := rasters.missed(scheme_of(history.solution))
        ):
            what = "exceeds the tolerance" if self.has_tolerance else "is most of the estimate"
            yield missed.advice(f"and that error alone {what}")

    def _allowed(self, step: Step) -> float:
        """Return the largest error that would meet a tolerance."""
        size = _error(step) / step.relative if step.relative else 0
        return max((self.tolerance or 0) * size, self.absolute_tolerance or 0)

    def _hopeless(self, history: History) -> str | None:
        """Say why a run with a goal will not reach its tolerance, if that has become plain."""
        steps, last = history.steps, history.steps[-1]
        first, least = _error(steps[0]), min(map(_error, steps))
        noise = last.estimate < NOISE * history.estimate.terms.get("round-off", 0)
        noise &= len(steps) > 2 and 2 * last.estimate >= steps[-3].estimate
        if (
            self.absolute_tolerance is None
            and last.relative >= 1
            and (noise or least < VANISHING * first)
        ):
            return "zero"
        if noise:
            return "round-off"
        earlier = [_error(step) for step in steps if 10 * step.dofs < last.dofs]
        return (
            "stalled" if last.dofs > PATIENCE and earlier and least > 0.9 * min(earlier) else None
        )


def shortfall(history: History, number: int) -> str:
    """Say why a run ended short of its tolerance, given the step that it returns."""
    assert history.stopped_by is not None
    step, why = history.steps[number], REASONS[history.stopped_by]
    if step.goal is None:
        return f"adapt stops at {percent(step.relative)}, short of its tolerance: {why}"
    if history.estimate.terms.get("consistency", 0) > step.estimate / 2 and number + 1 < len(
        history.steps
    ):
        why += (
            ". Finer meshes did worse, as they do at an unresolved porous layer: a narrower bar "
            "needs cells there as thin as the square root of the permeability"
        )
    return f"adapt returns step {number}, its best, with {step.goal}, short of its tolerance: {why}"


def _error(step: Step) -> float:
    return step.estimate if step.goal is None else step.goal.error


def _stalled(steps: tuple[Step, ...]) -> bool:
    """Tell whether a large run's estimate, absolute or relative, has failed to fall."""
    last = steps[-1]
    earlier = [step for step in steps if 100 * step.dofs < last.dofs]
    if last.dofs <= PATIENCE or not earlier:
        return False
    absolute, relative = max(s.estimate for s in earlier), max(s.relative for s in earlier)
    return last.estimate > 0.9 * absolute or last.relative > 0.9 * relative
