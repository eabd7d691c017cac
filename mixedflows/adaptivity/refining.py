"""The step from one mesh of an adaptive run to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.adaptivity.history import History
from mixedflows.adaptivity.marking import DEFAULT, TIE, Marking, Uniform, largest
from mixedflows.adaptivity.planning import planned
from mixedflows.adaptivity.stopping import CROWDED, MINOR, Limits, is_noise
from mixedflows.discrete import curvature
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain
from mixedflows.domain.protocol import Refinable
from mixedflows.estimators.estimate import Estimate
from mixedflows.goals.estimate import GoalEstimate, weighted_sum
from mixedflows.runtime.parallel import synchronize, total

AIM = 0.5
"""The fraction of the tolerance that a planned step aims at."""

SINGULAR = 4
"""A vertex gets one more level for each doubling of its patch's error past this many means."""

MOST_LEVELS = 3
"""The most levels that it gets in one step, beside the marking's own."""


@dataclass(frozen=True)
class Wanted:
    """The error that the next mesh is to lower.

    Attributes:
        estimate: What it is now.
        target: The total to aim at, or zero if only marking will do.
    """

    estimate: Estimate
    target: float = 0.0

    @classmethod
    def of(cls, unmet: Sequence[tuple[History, Limits]]) -> Self:
        """Join the goals that are short of their tolerances, each in units of its own target."""
        summands = []
        planning = True
        for history, limits in unmet:
            found = history.estimate
            if not isinstance(found, GoalEstimate):
                return cls(found)
            target = _target(history, found, limits)
            planning &= target > 0
            step = history.steps[-1]
            size = target or limits.allowed(step) or found.total / min(step.relative or 1, 1)
            summands.append((1 / (size or 1), found))
        return cls(weighted_sum(1, summands), float(planning))


def _target(history: History, found: GoalEstimate, limits: Limits) -> float:
    """Return the estimate at which a goal's bar would be well within its tolerance, if known."""
    assert history.goal is not None
    allowed = limits.allowed(history.steps[-1])
    refinable = found.unseen(refinable=True)
    fixed = found.unseen(refinable=False)
    if not allowed or is_noise(found) or refinable > allowed * (1 - AIM):
        return 0.0
    # If the blind spots crowd out the tolerance, the run ends once the rest alone is within it.
    left = allowed - fixed if fixed <= CROWDED * allowed else max(allowed, MINOR * fixed)
    seen = history.goal.error - refinable - fixed
    return AIM * left * found.total / seen if seen > 0 else 0.0


def next_scheme(
    coarse: Scheme,
    wanted: Wanted,
    marking: Marking | None,
    set_up: Callable[[Refinable], Scheme],
    most_dofs: float,
) -> Scheme | None:
    """Set up the scheme on the next mesh, or return None if no finer one fits. Collective.

    Args:
        coarse: The solved scheme on the present mesh.
        wanted: The error to lower.
        marking: The user's, or None to plan several levels where that is possible.
        set_up: Makes the scheme on a mesh.
        most_dofs: The limit on its unknowns.
    """
    fine = _by_plan(coarse, wanted, set_up, most_dofs) if marking is None else None
    fine = fine or _by_marking(coarse, wanted.estimate, marking or DEFAULT, set_up, most_dofs)
    if fine is not None:
        fine.start_from(coarse)
    return fine


def _by_plan(
    coarse: Scheme, wanted: Wanted, set_up: Callable[[Refinable], Scheme], limit: float
) -> Scheme | None:
    """Refine towards a goal's tolerance at once, or return None if no plan can be made."""
    found = wanted.estimate
    mesh = coarse.marked_mesh
    if not (wanted.target and isinstance(found, GoalEstimate) and found.saturation is not None):
        return None
    folded = total(mesh.comm, curvature.straightened(coarse) >= 0)
    if folded or limit < 1.5 * coarse.dofs or not total(mesh.comm, found.errors):
        return None
    assert isinstance(mesh, Domain)
    room = 0.9 * limit / coarse.dofs * mesh.num_cells
    for _ in range(2):
        plan = planned(mesh, found.errors, found.saturation, found.degree, wanted.target, room)
        if (fine := set_up(plan)).dofs <= limit:
            return fine if fine.dofs > coarse.dofs else None
        room = 0.7 * min(room, plan.num_cells) * limit / fine.dofs
    return None


def _by_marking(
    coarse: Scheme,
    estimate: Estimate,
    marking: Marking,
    set_up: Callable[[Refinable], Scheme],
    limit: float,
) -> Scheme | None:
    """Refine the marked cells, or as many of them as fit."""
    indicators = estimate.indicators
    mesh = coarse.marked_mesh
    comm = coarse.mesh.comm
    marked = _marked(estimate, marking, comm)
    marked[curvature.straightened(coarse)] = True
    refined = deepened = mesh.refine(marked)
    if isinstance(estimate, GoalEstimate) and not isinstance(marking, Uniform):
        assert isinstance(mesh, Domain) and isinstance(refined, Domain)
        deepened = _deepen(refined, *_singular_vertices(mesh, indicators**2))
    fine = set_up(deepened)
    if fine.dofs > limit and deepened is not refined:
        fine = set_up(refined)
    while fine.dofs > limit:
        fraction = 0.9 * (limit - coarse.dofs) / (fine.dofs - coarse.dofs)
        fewer = largest(comm, indicators, marked, fraction)
        if isinstance(marking, Uniform) or total(comm, fewer) >= total(comm, marked):
            return None
        marked = fewer
        fine = set_up(mesh.refine(marked))
    return fine


def _marked(estimate: Estimate, marking: Marking, comm: MPI.Comm) -> NDArray[np.bool_]:
    """Flag the cells to refine. A raster's term is marked by itself, or it would starve the rest.

    A thin feature is found only once all of its length is, so while it is most of the error, every
    cell that holds some of it is refined.
    """
    if estimate.split_indicators is None or isinstance(marking, Uniform):
        return marking(estimate.indicators, comm)
    rest, raster = estimate.split_indicators
    thin = total(comm, raster > 0) <= total(comm, raster == 0)
    if thin and total(comm, raster**2) > total(comm, rest**2):
        return raster > 0
    return marking(rest, comm) | marking(raster, comm)


def _singular_vertices(domain: Domain, errors: NDArray) -> tuple[NDArray, NDArray]:
    """Find, on every rank, the vertices round which the cells' errors peak, and their levels.

    With one level a step, a corner would stay in charge of the error for dozens of steps.
    """
    mesh = domain.mesh
    comm = domain.comm
    layout = mesh.geometry.index_map()
    x = mesh.geometry.x[:, : domain.dim]
    nodes = mesh.geometry.dofmaps[0][: len(errors)]

    def round_vertices(by_corner: NDArray) -> NDArray:
        sums = np.bincount(nodes.ravel(), by_corner.ravel(), len(x)).astype(float)
        return synchronize(layout, sums, add=True)

    sums = round_vertices(np.repeat(errors, domain.dim + 1))
    # A vertex is outdone if any of its cells has a corner with a larger sum.
    outdone = round_vertices(sums[nodes] < TIE * sums[nodes].max(axis=1, keepdims=True)) > 0
    owned = slice(layout.size_local)
    threshold = SINGULAR * total(comm, sums[owned]) / layout.size_global
    peaks = np.flatnonzero(~outdone[owned] & (sums[owned] > 2 * threshold))
    levels = np.minimum(np.log2(sums[peaks] / threshold), MOST_LEVELS).astype(int)
    return np.concatenate(comm.allgather(x[peaks])), np.concatenate(comm.allgather(levels))


def _deepen(domain: Domain, points: NDArray, levels: NDArray) -> Domain:
    """Refine the cells at each of some vertices as often as its level says."""
    for level in range(levels.max(initial=0)):
        corners = geometry.corners(
            domain.mesh, domain.dim, slice(geometry.owned(domain.mesh, domain.dim))
        )
        distances, _ = KDTree(points[levels > level]).query(corners)
        # A shape may have moved the vertex a little.
        domain = domain.refine(distances.min(axis=1) < 0.1 * distances.max(axis=1))
    return domain
