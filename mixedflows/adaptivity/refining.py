"""The step from one mesh of an adaptive run to the next."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from mixedflows.adaptivity.history import History
from mixedflows.adaptivity.marking import TIE, Marking, Uniform, largest
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain
from mixedflows.domain.protocol import Refinable
from mixedflows.estimators.estimate import Estimate
from mixedflows.parallel import synchronize, total
from mixedflows.schemes import curvature
from mixedflows.schemes.base import Scheme
from mixedflows.solution import scheme_of

SINGULAR = 4
"""A vertex gets one more level for each doubling of its share past this many times the mean."""

MOST_LEVELS = 3
"""The most levels that it gets in one step, beside the marking's own."""


def next_scheme(
    history: History,
    marking: Marking,
    set_up: Callable[[Refinable], Scheme],
    max_dofs: float | None,
) -> Scheme | None:
    """Set up the scheme on the next mesh, or return None if no finer one fits."""
    coarse, indicators = scheme_of(history.solution), history.estimate.indicators
    mesh, comm, limit = coarse.marked_mesh, coarse.mesh.comm, max_dofs or np.inf
    marked = _marked(history.estimate, marking, comm)
    marked[curvature.straightened(coarse)] = True
    refined = deepened = mesh.refine(marked)
    if history.goal is not None and not isinstance(marking, Uniform):
        assert isinstance(mesh, Domain) and isinstance(refined, Domain)
        deepened = _deepen(refined, *_singular_vertices(mesh, indicators**2))
    fine = set_up(deepened)
    if fine.dofs > limit and deepened is not refined:
        fine = set_up(refined)
    while fine.dofs > limit:
        share = 0.9 * (limit - coarse.dofs) / (fine.dofs - coarse.dofs)
        fewer = largest(comm, indicators, marked, share)
        if isinstance(marking, Uniform) or total(comm, fewer) >= total(comm, marked):
            return None
        marked = fewer
        fine = set_up(mesh.refine(marked))
    fine.start_from(coarse)
    return fine


def _marked(estimate: Estimate, marking: Marking, comm: MPI.Comm) -> NDArray[np.bool_]:
    """Flag the cells to refine. A raster's term is marked by itself, or it would starve the rest.

    A thin feature is found only once all of its length is, so while it is most of the error, every
    cell that holds some of it is refined.
    """
    if estimate.apart is None or isinstance(marking, Uniform):
        return marking(estimate.indicators, comm)
    rest, raster = estimate.apart
    thin = total(comm, raster > 0) <= total(comm, raster == 0)
    if thin and total(comm, raster**2) > total(comm, rest**2):
        return raster > 0
    return marking(rest, comm) | marking(raster, comm)


def _singular_vertices(domain: Domain, shares: NDArray) -> tuple[NDArray, NDArray]:
    """Find, on every rank, the vertices round which the cells' shares peak, and their levels.

    With one level a step, a corner would stay in charge of the error for dozens of steps.
    """
    mesh, comm = domain.mesh, domain.comm
    layout, x = mesh.geometry.index_map(), mesh.geometry.x[:, : domain.dim]
    nodes = mesh.geometry.dofmaps[0][: len(shares)]

    def round_vertices(by_corner: NDArray) -> NDArray:
        sums = np.bincount(nodes.ravel(), by_corner.ravel(), len(x)).astype(float)
        return synchronize(layout, sums, add=True)

    sums = round_vertices(np.repeat(shares, domain.dim + 1))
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
