"""Solve, estimate, mark, refine."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike

import numpy as np

from mixedflows.adaptivity.checkpoint import Checkpoint
from mixedflows.adaptivity.history import History, Step
from mixedflows.adaptivity.marking import Doerfler, Marking, Uniform, largest
from mixedflows.domain.protocol import Refinable
from mixedflows.domain.refinement import RoundOffError
from mixedflows.estimators.estimate import Estimate, estimate, find_estimator
from mixedflows.exceptions import ConvergenceError, InputError, check_integer
from mixedflows.models.base import Exact, Model
from mixedflows.parallel import total, warn
from mixedflows.schemes import curvature
from mixedflows.schemes.base import Scheme
from mixedflows.solution import (
    Solution,
    begin_at,
    discretize,
    errors,
    scheme_of,
    solve_scheme,
    warn_of_accuracy,
)
from mixedflows.solvers.problem import Options

LEAST_GROWTH = 1.1
"""A last step that could not grow the problem by this factor is not worth its solve."""


def adapt(
    model: Model,
    domain: Refinable,
    *,
    degree: int | None = None,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_steps: int | None = None,
    marking: Marking = Doerfler(0.5),  # noqa: B008
    estimator: str = "scaled",
    exact: Exact | None = None,
    checkpoint: str | PathLike | None = None,
    method: str | None = None,
    curved: bool | None = None,
    start: Solution | None = None,
    solver: str = "auto",
    petsc_options: Mapping[str, object] | None = None,
    verbose: bool = True,
) -> History:
    """Refine a domain where the error is, until the first of the given limits is reached.

    If a step fails or is interrupted, the exception carries the finished steps as `.history`.

    Args:
        model: What flows.
        domain: The first mesh.
        degree: As for `solve`.
        tolerance: Stop when `Estimate.relative` is at most this: 0.01 asks for 1%.
        max_dofs: Solve no problem with more unknowns. The last step refines as much as fits.
            Infinity is no limit, as None is.
        max_steps: Solve on at most this many meshes, the first included.
        marking: `Doerfler(fraction)`, `Maximum(fraction)` or `Uniform()`.
        estimator: As for `estimate`.
        exact: A known solution, whose errors are recorded at each step.
        checkpoint: A folder in which each step is saved. If it holds a run, that run goes on.
        method: As for `solve`.
        curved: As for `solve`.
        start: As for `solve`, on the first mesh.
        solver: As for `solve`.
        petsc_options: As for `solve`.
        verbose: Print one line a step, from rank 0.
    """
    max_dofs = None if max_dofs == np.inf else max_dofs
    limits = _Limits(tolerance, max_dofs, max_steps)
    if tolerance is not None and tolerance >= 1 and estimator in {"scaled", "guaranteed"}:
        raise InputError(f"tolerance is a share of the flow: {tolerance}% is {tolerance / 100:g}")
    options = Options(solver, {} if petsc_options is None else petsc_options)
    if not isinstance(marking, Marking):
        raise InputError(f"marking must be Doerfler(), Maximum() or Uniform(), not {marking!r}")

    def set_up(mesh: Refinable) -> Scheme:
        return discretize(model, mesh, degree, method, curved)

    def solved(scheme: Scheme, started: float, before: tuple[Step, ...] = ()) -> History:
        solution = solve_scheme(scheme, options)
        found = estimate(solution, estimator=estimator)
        step = _record(solution, found, estimator, exact, started)
        return History((*before, step), solution, found)

    started = time.perf_counter()
    scheme: Scheme | None = set_up(domain)
    assert scheme is not None
    find_estimator(scheme, estimator)
    curved = curvature.is_wanted(model, domain, method, curved)
    saved = (
        None if checkpoint is None else Checkpoint(checkpoint, scheme, estimator, marking, curved)
    )
    done = saved.steps if saved else ()
    which, dofs = ("checkpoint's", done[-1].dofs) if done else ("first", scheme.dofs)
    if max_dofs is not None and dofs > max_dofs:
        raise InputError(f"the {which} mesh has {dofs} unknowns, above max_dofs={max_dofs}")
    talk = verbose and scheme.mesh.comm.rank == 0
    begin_at(scheme, start)
    history = solved(scheme, started)
    if saved and done:
        history = _resume(saved, history, set_up, solved)
        if talk:
            print("resumed from the checkpoint")

    try:
        while True:
            if saved and len(history.steps) > len(done):
                saved.save(history)
            if talk:
                print(_progress(history.steps), flush=True)
            if reason := limits.reached(history.steps):
                break
            started = time.perf_counter()
            if (scheme := _refine(history, marking, set_up, max_dofs)) is None:
                reason = "max_dofs"
                break
            history = solved(scheme, started, history.steps)
    except RoundOffError as error:
        warn(domain.comm, f"adapt stops early: {error}")
        reason = "round-off"
    except (Exception, KeyboardInterrupt) as error:
        error.history = history  # type: ignore[union-attr]
        error.add_note(f"The {len(history.steps)} finished steps are in this error's .history.")
        raise
    warn_of_accuracy(history.solution)
    for message in curvature.polygon_warnings(domain) if reason == "tolerance" else ():
        warn(domain.comm, message)
    return replace(history, stopped_by=reason)


@dataclass(frozen=True)
class _Limits:
    tolerance: float | None
    max_dofs: int | None
    max_steps: int | None

    def __post_init__(self) -> None:
        if self.tolerance is None and self.max_dofs is None and self.max_steps is None:
            raise InputError(
                "adapt needs a rule to stop by: tolerance, a finite max_dofs, or max_steps"
            )
        for name, value in {"tolerance": self.tolerance, "max_dofs": self.max_dofs}.items():
            if value is not None and not (isinstance(value, Real) and value > 0):
                raise InputError(f"{name} must be a positive number, not {value!r}")
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 1)

    def reached(self, steps: tuple[Step, ...]) -> str | None:
        """Name the limit that the last step has reached, if any; raise if none ever will be."""
        if self.tolerance is not None and steps[-1].relative <= self.tolerance:
            return "tolerance"
        if self.max_steps is not None and len(steps) >= self.max_steps:
            return "max_steps"
        if self.max_dofs is not None and LEAST_GROWTH * steps[-1].dofs > self.max_dofs:
            return "max_dofs"
        if self.max_dofs is None and self.max_steps is None and _stalled(steps):
            raise ConvergenceError(
                "the estimate has not fallen over a hundredfold refinement, so the tolerance "
                "is out of reach. Is the exact flow zero? To go on regardless, give max_dofs"
            )
        return None


def _stalled(steps: tuple[Step, ...]) -> bool:
    """Tell whether a large run's estimate, absolute or relative, has failed to fall."""
    last = steps[-1]
    earlier = [step for step in steps if 100 * step.dofs < last.dofs]
    if last.dofs <= 100_000 or not earlier:
        return False
    absolute, relative = max(s.estimate for s in earlier), max(s.relative for s in earlier)
    return last.estimate > 0.9 * absolute or last.relative > 0.9 * relative


def _resume(
    saved: Checkpoint,
    history: History,
    set_up: Callable[[Refinable], Scheme],
    solved: Callable[[Scheme, float], History],
) -> History:
    """Go from the solution on the first mesh to that of a checkpoint's last step."""
    saved.verify(0, history)
    if len(saved.steps) > 1:
        last = set_up(saved.last_mesh())
        last.start_from(scheme_of(history.solution))
        history = solved(last, time.perf_counter())
        saved.verify(-1, history)
    return replace(history, steps=saved.steps)


def _refine(
    history: History,
    marking: Marking,
    set_up: Callable[[Refinable], Scheme],
    max_dofs: float | None,
) -> Scheme | None:
    """Set up the scheme on the next mesh, or return None if no finer one fits."""
    coarse, indicators = scheme_of(history.solution), history.estimate.indicators
    comm = coarse.mesh.comm
    marked = marking(indicators, comm)
    marked[curvature.straightened(coarse)] = True
    while (fine := set_up(coarse.marked_mesh.refine(marked))).dofs > (max_dofs or np.inf):
        assert max_dofs is not None
        share = 0.9 * (max_dofs - coarse.dofs) / (fine.dofs - coarse.dofs)
        fewer = largest(comm, indicators, marked, share)
        if isinstance(marking, Uniform) or total(comm, fewer) >= total(comm, marked):
            return None
        marked = fewer
    fine.start_from(coarse)
    return fine


def _record(
    solution: Solution, found: Estimate, estimator: str, exact: Exact | None, started: float
) -> Step:
    relative = found.relative
    seconds = solution.domain.comm.bcast(time.perf_counter() - started)
    measured = {} if exact is None else errors(solution, exact)
    error = measured.get("total" if estimator == "paper" else "energy")
    return Step(
        cells=solution.domain.num_cells,
        dofs=solution.dofs,
        estimate=found.total,
        relative=relative,
        errors=measured,
        effectivity=error / found.total if error is not None and found.total else None,
        newton_steps=solution.newton_steps,
        seconds=seconds,
    )


def _progress(steps: tuple[Step, ...]) -> str:
    number, step = len(steps) - 1, steps[-1]
    return (
        f"step {number:2d}: {step.dofs:9,d} unknowns, estimate {step.estimate:.3e} "
        f"({100 * step.relative:.3g}%), {step.seconds:.1f} s"
    )
