"""The adaptive finite element loop: solve, estimate, mark, refine."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike

import numpy as np

from mixedflows.adaptivity.checkpoint import Checkpoint, preview
from mixedflows.adaptivity.history import History, Step, summary
from mixedflows.adaptivity.marking import DEFAULT, Marking
from mixedflows.adaptivity.refining import Wanted, next_scheme
from mixedflows.adaptivity.selection import Selection
from mixedflows.adaptivity.stepping import Stepper
from mixedflows.adaptivity.stopping import is_better, limits_by_goal, shortfall
from mixedflows.discrete import curvature
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.domain.protocol import Refinable
from mixedflows.domain.refinement import RoundOffError
from mixedflows.exceptions import InputError, OutOfMemoryError, TooLargeError, percent
from mixedflows.goals.definitions import Goal
from mixedflows.models.base import Exact, Model
from mixedflows.models.registry import Request, default_degree
from mixedflows.runtime.memory import MemoryWatch
from mixedflows.runtime.parallel import total, warn
from mixedflows.solution import (
    Solution,
    begin_at,
    scheme_of,
    warn_of_accuracy,
)
from mixedflows.solvers.problem import Options


def adapt(
    model: Model,
    domain: Refinable,
    *,
    degree: int | None = None,
    goal: Goal | Mapping[str, Goal] | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    absolute_tolerance: float | Mapping[str, float] | None = None,
    max_dofs: int | None = None,
    max_steps: int | None = None,
    marking: Marking | None = None,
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
        goal: A number from `mixedflows.goals`, which `History.goal` then holds with its error; or
            a dict of such by name, for `History.goals`. In 2D it is computed at degree + 1.
        tolerance: Stop when the error is at most this fraction of each goal or, without one, of
            the flow's energy norm: 0.01 asks for 1%. For several goals, it may be a dict by name.
        absolute_tolerance: Stop when the error itself is at most this. It may be such a dict too.
        max_dofs: Go to no mesh with more unknowns at that degree. The last step refines as much as
            fits. Infinity is no limit, as None is.
        max_steps: Solve on at most this many meshes, the first included.
        marking: `Doerfler(fraction)`, `Maximum(fraction)` or `Uniform()`. Default: for a goal
            with a tolerance, as many levels at once as it seems to need; else `Doerfler(0.5)`.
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
    names = list(goal) if isinstance(goal, Mapping) else None
    limits = limits_by_goal(names, tolerance, absolute_tolerance, max_dofs, max_steps)
    largest = max(own.tolerance or 0 for own in limits.values())
    if largest >= 1 and estimator in {"scaled", "guaranteed"}:
        raise InputError(f"tolerance is a share of the flow: {largest}% is {largest / 100:g}")
    options = Options(solver, {} if petsc_options is None else petsc_options)
    if not isinstance(marking, Marking | None):
        raise InputError(f"marking must be Doerfler(), Maximum() or Uniform(), not {marking!r}")
    chose_straight = curved is False
    if goal is not None and isinstance(model, Model):
        least = max(1, default_degree(type(model), method)) if degree is None else degree
        if curved is None and isinstance(least, int):
            curved = estimator != "guaranteed" and all(
                curvature.can_curve(model, domain, k, method) for k in (least, least + 1)
            )
    request = Request(
        method,
        degree,
        goal=goal is not None,
        inner_flux=_has_inner_flux(goal, domain),
        guaranteed=estimator == "guaranteed",
    )
    domain, stored = preview(checkpoint, domain)
    set_up = Selection(model, domain, request, curved, stored)
    stepper = Stepper(goal, estimator, exact, set_up, options)
    started = time.perf_counter()
    scheme = set_up(domain)
    stepper.check(scheme)
    curved = curvature.is_wanted(model, domain, method, curved)
    comm = domain.comm
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(
            checkpoint, scheme, estimator, marking or DEFAULT, curved=curved, goal=goal
        )
    done = saved.steps if saved else ()
    dofs = done[-1].dofs if done else scheme.dofs
    if max_dofs is not None and dofs > max_dofs:
        which = "checkpoint's" if done else "first"
        raise InputError(f"the {which} mesh has {dofs} unknowns, above max_dofs={max_dofs}")
    talk = verbose and comm.rank == 0
    memory = MemoryWatch(comm)
    begin_at(scheme, start)
    history = stepper(scheme, started)
    del scheme  # Only the best step and the last are kept.
    best = history
    if saved and done:
        best, history = _resume(saved, history, set_up, stepper)
        if talk:
            print("resumed from the checkpoint")

    reasons: dict[str, str | None] = {}  # Why each goal needs no further mesh, if it does not.
    try:
        while True:
            best = best if is_better(best.steps[-1], history.steps[-1]) else history
            if saved and len(history.steps) > len(done):
                saved.save(history, best)
            if talk:
                print(_progress(history.steps), flush=True)
            by_goal = history._by_goal()
            reasons = {name: limits[name].reached(own) for name, own in by_goal.items()}
            unmet = [(own, limits[name]) for name, own in by_goal.items() if not reasons[name]]
            if not unmet:
                reason = next((r for r in reasons.values() if r and r != "tolerance"), "tolerance")
                break
            started = time.perf_counter()
            coarse = scheme_of(history.solution)
            fine = _affordable(coarse, Wanted.of(unmet), marking, set_up, max_dofs, memory)
            if isinstance(fine, str):
                reason = fine
                break
            history = stepper(fine, started, history.steps)
    except RoundOffError as error:
        warn(comm, f"adapt stops early: {error}")
        reason = "round-off"
    except (TooLargeError, OutOfMemoryError):
        reason = "memory"
    except (Exception, KeyboardInterrupt) as error:
        error.history = history  # type: ignore[union-attr]
        error.add_note(f"The {len(history.steps)} finished steps are in this error's .history.")
        raise

    best = history if reason == "tolerance" else best
    warn_of_accuracy(best.solution)
    messages = [set_up.choice.caution] if set_up.choice.caution else []
    for name, own in best._by_goal().items():
        asked = reason == "memory" or (goal and limits[name].has_tolerance)
        if asked and not limits[name].met(own.steps[-1]):
            messages.append(shortfall(own, name, reasons[name] or reason, len(history.steps)))
        messages += limits[name].advice(own)
    if reason == "tolerance":
        counted = getattr(best.estimate, "blind_spots", None) is not None
        messages += curvature.polygon_warnings(domain, curved, counted)
    last = scheme_of(best.solution)
    messages += stepper.warnings(last)
    if goal and estimator != "guaranteed" and not chose_straight:
        messages += _unseen_geometry(last, curved)
    for message in dict.fromkeys(messages):
        warn(comm, message)
    return replace(best, steps=history.steps, stopped_by=reason)


def _affordable(
    coarse: Scheme,
    wanted: Wanted,
    marking: Marking | None,
    set_up: Selection,
    max_dofs: float | None,
    memory: MemoryWatch,
) -> Scheme | str:
    """Set up the next mesh's scheme, a smaller one if need be, or name the limit that bars it."""
    limit = max_dofs or np.inf
    reason = "max_dofs"

    def leanest(mesh: Refinable) -> Scheme:
        try:
            return set_up(mesh)
        except TooLargeError:
            if set_up.outgrow(mesh):
                return set_up(mesh)
            raise

    while (fine := next_scheme(coarse, wanted, marking, leanest, limit)) is not None:
        if memory.fits(coarse, fine):
            return fine
        if set_up.outgrow(fine.marked_mesh):
            fine = set_up(fine.marked_mesh)
            if memory.fits(coarse, fine):
                fine.start_from(coarse)
                return fine
        limit = fine.dofs / 2
        reason = "memory"
        del fine
        if limit < 1.5 * coarse.dofs:
            break
    return reason


def _resume(
    saved: Checkpoint, first: History, set_up: Selection, stepper: Stepper
) -> tuple[History, History]:
    """Go from the solution on the first mesh to those of a checkpoint's best and last steps."""
    best = last = saved.recalled(0, first)
    for number in saved.stored:
        set_up.recall(number)
        scheme = set_up(saved.mesh(number))
        scheme.start_from(scheme_of(last.solution))
        last = saved.recalled(number, stepper(scheme, time.perf_counter()))
        best = best if is_better(best.steps[-1], last.steps[-1]) else last
    return best, last


def _has_inner_flux(goal: object, domain: Refinable) -> bool:
    """Tell whether any goal holds the flux through an inner part. Bad ones are refused later."""
    goals = goal.values() if isinstance(goal, Mapping) else [goal]
    parts = [part for own in goals if isinstance(own, Goal) for part in own._linear_parts()]
    terms = [term for part in parts for _, term in part.terms]
    return isinstance(domain, Domain) and any(term.is_inner_flux(domain) for term in terms)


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
    number = len(steps) - 1
    step = steps[-1]
    method = f" by {step.method}" if step.method else ""
    # Of several goals one may vanish, and its relative error would speak for all.
    relative = "" if step.goals else f" ({percent(step.relative)})"
    return (
        f"step {number:2d}: {step.dofs:9,d} unknowns{method}, {summary(step, step.estimate)}"
        f"{relative}, {step.seconds:.1f} s"
    )
