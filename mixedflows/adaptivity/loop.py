"""Solve, estimate, mark, refine."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from os import PathLike

import numpy as np

from mixedflows.adaptivity.assessment import Assessor, ByBracket, ByEstimator, ByGoal
from mixedflows.adaptivity.checkpoint import Checkpoint
from mixedflows.adaptivity.history import History, Step
from mixedflows.adaptivity.marking import Doerfler, Marking
from mixedflows.adaptivity.memory import MemoryWatch
from mixedflows.adaptivity.refining import next_scheme
from mixedflows.adaptivity.stopping import Limits, shortfall
from mixedflows.domain import mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.protocol import Refinable
from mixedflows.domain.refinement import RoundOffError
from mixedflows.exceptions import InputError, percent
from mixedflows.goals.definitions import Goal
from mixedflows.guaranteed.brackets import warn_of_shapes
from mixedflows.models.base import Exact, Model
from mixedflows.models.registry import default_degree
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


def adapt(
    model: Model,
    domain: Refinable,
    *,
    degree: int | None = None,
    goal: Goal | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | None = None,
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
        degree: As for `solve`, but with a goal the default is at least 1.
        goal: A number from `mixedflows.goals`, which `History.goal` then holds with its error. It
            is computed at degree + 1, on the same mesh.
        tolerance: Stop when the error is at most this share of the goal or, without one, of the
            flow's energy norm: 0.01 asks for 1%.
        absolute_tolerance: Stop when the error itself is at most this.
        max_dofs: Go to no mesh with more unknowns at that degree. The last step refines as much as
            fits. Infinity is no limit, as None is.
        max_steps: Solve on at most this many meshes, the first included.
        marking: `Doerfler(fraction)`, `Maximum(fraction)` or `Uniform()`.
        estimator: As for `estimate`. With a goal, "guaranteed" makes its bar a proved bound, as
            `bounds` gives it, on straight cells and at the degree itself.
        exact: A known solution, whose errors are recorded at each step.
        checkpoint: A folder in which each step is saved. If it holds a run, that run goes on.
        method: As for `solve`.
        curved: As for `solve`, but with a goal the default is yes wherever that can work.
        start: As for `solve`, on the first mesh.
        solver: As for `solve`.
        petsc_options: As for `solve`.
        verbose: Print one line a step, from rank 0.
    """
    max_dofs = None if max_dofs == np.inf else max_dofs
    limits = Limits(tolerance, absolute_tolerance, max_dofs, max_steps)
    if tolerance is not None and tolerance >= 1 and estimator in {"scaled", "guaranteed"}:
        raise InputError(f"tolerance is a share of the flow: {tolerance}% is {tolerance / 100:g}")
    options = Options(solver, {} if petsc_options is None else petsc_options)
    if not isinstance(marking, Marking):
        raise InputError(f"marking must be Doerfler(), Maximum() or Uniform(), not {marking!r}")
    chose_straight = curved is False
    if goal is not None and isinstance(model, Model):
        degree = max(1, default_degree(type(model), method)) if degree is None else degree
        if curved is None and isinstance(degree, int):
            curved = estimator != "guaranteed" and all(
                curvature.can_curve(model, domain, k, method) for k in (degree, degree + 1)
            )

    def set_up(mesh: Refinable, degree: int | None = degree) -> Scheme:
        return discretize(model, mesh, degree, method, curved)

    assessor = _assessor(goal, estimator, set_up, options)

    def solved(scheme: Scheme, started: float, before: tuple[Step, ...] = ()) -> History:
        return _step(solve_scheme(scheme, options), assessor, estimator, exact, started, before)

    started = time.perf_counter()
    scheme: Scheme | None = set_up(domain)
    assert scheme is not None
    assessor.check(scheme)
    curved, comm = curvature.is_wanted(model, domain, method, curved), domain.comm
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint, scheme, estimator, marking, curved=curved, goal=bool(goal))
    done = saved.steps if saved else ()
    which, dofs = ("checkpoint's", done[-1].dofs) if done else ("first", scheme.dofs)
    if max_dofs is not None and dofs > max_dofs:
        raise InputError(f"the {which} mesh has {dofs} unknowns, above max_dofs={max_dofs}")
    talk, memory = verbose and comm.rank == 0, MemoryWatch(comm)
    begin_at(scheme, start)
    history = solved(scheme, started)
    if saved and done:
        history = _resume(saved, history, set_up, solved)
        if talk:
            print("resumed from the checkpoint")

    best = history
    try:
        while True:
            if not (history.goal and best.goal and best.goal.error < history.goal.error):
                best = history
            if saved and len(history.steps) > len(done):
                saved.save(history)
            if talk:
                print(_progress(history.steps), flush=True)
            if reason := limits.reached(history):
                break
            started = time.perf_counter()
            if (scheme := next_scheme(history, marking, set_up, max_dofs)) is None:
                reason = "max_dofs"
                break
            if limits.open_ended and not memory.fits(history.solution.dofs, scheme.dofs):
                reason = "memory"
                break
            history = solved(scheme, started, history.steps)
    except RoundOffError as error:
        warn(comm, f"adapt stops early: {error}")
        reason = "round-off"
    except (Exception, KeyboardInterrupt) as error:
        error.history = history  # type: ignore[union-attr]
        error.add_note(f"The {len(history.steps)} finished steps are in this error's .history.")
        raise

    best = history if reason == "tolerance" else best
    result = replace(best, steps=history.steps, stopped_by=reason)
    warn_of_accuracy(result.solution)
    if reason == "memory" or (goal and limits.has_tolerance and reason != "tolerance"):
        warn(comm, shortfall(result, len(best.steps) - 1))
    for message in limits.raster_warnings(result):
        warn(comm, message)
    for message in curvature.polygon_warnings(domain, curved) if reason == "tolerance" else ():
        warn(comm, message)
    if goal and estimator == "guaranteed":
        warn_of_shapes(scheme_of(result.solution))
    elif goal and not chose_straight:
        for message in _unseen_geometry(scheme_of(result.solution), curved):
            warn(comm, message)
    return result


def _assessor(
    goal: Goal | None, estimator: str, set_up: Callable[[Refinable, int], Scheme], options: Options
) -> Assessor:
    if goal is None:
        return ByEstimator(estimator)
    if not isinstance(goal, Goal):
        raise InputError(f"goal must come from mixedflows.goals, such as flux(part), not {goal!r}")
    if estimator == "guaranteed":
        return ByBracket(goal, options)
    if estimator != "scaled":
        raise InputError(f"a goal has an estimate of its own, and takes no estimator={estimator!r}")
    return ByGoal(goal, set_up, options)


def _step(
    solution: Solution,
    assessor: Assessor,
    estimator: str,
    exact: Exact | None,
    started: float,
    before: tuple[Step, ...],
) -> History:
    """Judge a solution, and add it to the record."""
    found, goal = assessor(solution, before)
    relative = found.relative if goal is None else _relative(goal.error, abs(goal.value))
    seconds = solution.domain.comm.bcast(time.perf_counter() - started)
    measured = {} if exact is None else errors(solution, exact)
    error = None if goal else measured.get("total" if estimator == "paper" else "energy")
    step = Step(
        cells=solution.domain.num_cells,
        dofs=solution.dofs,
        estimate=found.total,
        relative=relative,
        errors=measured,
        effectivity=error / found.total if error is not None and found.total else None,
        newton_steps=solution.newton_steps,
        seconds=seconds,
        goal=goal,
    )
    return History((*before, step), solution, found, goal=goal)


def _relative(error: float, size: float) -> float:
    return error / size if size else (np.inf if error else 0.0)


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
    return replace(history, steps=saved.steps, goal=saved.steps[-1].goal)


def _unseen_geometry(scheme: Scheme, curved: bool) -> Iterator[str]:
    """Say so if a goal's two degrees follow the domain's shapes equally badly."""
    domain = scheme.marked_mesh
    if isinstance(domain, Domain) and total(domain.comm, record_of(domain).curved_facets):
        higher = curvature.order(scheme.model, domain, scheme.degree + 1, scheme.method)
        if not curved or mapping.element(scheme.mesh).degree == higher:
            yield (
                "the goal's bar leaves out the error of the curved walls, which this scheme "
                'follows no better at the next degree. Flow, Darcy and method="hdg" count it'
            )


def _progress(steps: tuple[Step, ...]) -> str:
    number, step = len(steps) - 1, steps[-1]
    found = f"estimate {step.estimate:.3e}" if step.goal is None else f"goal {step.goal}"
    return (
        f"step {number:2d}: {step.dofs:9,d} unknowns, {found} "
        f"({percent(step.relative)}), {step.seconds:.1f} s"
    )
