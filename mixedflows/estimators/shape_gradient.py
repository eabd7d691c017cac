"""What faceted walls do to a goal, by Hadamard's shape derivative.

Moving a wall along its normal by a small gap changes a goal by the integral over the wall of

    gap (the energy product of the flow and its adjoint + the work of the loads on the adjoint)

Where fluid crosses it at a given speed, or through a leak, the change of its area counts too. Each
product is bounded cell by cell, by the Cauchy-Schwarz inequality.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import dot

from mixedflows.conditions import ROBIN, STRESS
from mixedflows.data.values import Role
from mixedflows.discrete.scheme import Scheme, Substitution
from mixedflows.domain import faceting, geometry
from mixedflows.domain.domain import record_of
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import synchronize, total

LOADS = Role.FORCE, Role.SOURCE

SENSITIVITY = 20
"""If a scheme states no energy: a goal's relative change over the gap, in lengths of the wall."""


class WallErrors(NamedTuple):
    """The same errors, for each local facet and for each owned cell."""

    by_facet: NDArray[np.float64]
    by_cell: NDArray[np.float64]


def errors(
    scheme: Scheme, dual: Substitution, size: float, mobility: NDArray | None
) -> WallErrors | None:
    """Estimate the error of a goal, or return None if no wall is in doubt. Collective.

    Args:
        scheme: The solved scheme.
        dual: Turns an expression of the flow into that of the goal's adjoint.
        size: The sum of the magnitudes of the goal's terms.
        mobility: That of each owned cell, unless it is uniform.
    """
    mesh = scheme.mesh
    d = scheme.dim
    record = record_of(scheme.domain)
    distances, stretches = faceting.gaps(record.straight or record, mesh)
    facets = np.flatnonzero(distances)
    distances[facets] *= _relevance(scheme, facets, mobility)
    if not total(mesh.comm, distances):
        return None

    # An interface counts from both of its sides.
    first, second = geometry.facet_cells(mesh, facets).T
    cells = np.concatenate([first, second[first != second]])
    facets = np.concatenate([facets, facets[first != second]])
    owned = geometry.owned(mesh, d)
    facets = facets[cells < owned]
    cells = cells[cells < owned]
    areas = geometry.volumes(geometry.corners(mesh, d - 1, facets))
    if (own := scheme._dissipation(lambda value: value)) is None:
        length = total(mesh.comm, areas) ** (1 / (d - 1))
        found = SENSITIVITY * size * distances[facets] / length * areas / length ** (d - 1)
    else:
        squares = [(own, scheme._dissipation(dual)), *_work_of_loads(scheme, dual)]
        ds = scheme._coordinates.on_sides(geometry.sides(mesh, facets, cells))
        found = distances[facets] * _products(scheme, squares, ds)[cells]
        found += stretches[facets] * _work_of_crossing(scheme, dual, facets)[cells]
        found *= areas / np.bincount(cells, areas)[cells]
    by_facet = np.bincount(facets, found, len(distances)).astype(float)
    by_facet = synchronize(mesh.topology.index_map(d - 1), by_facet, add=True)
    return WallErrors(by_facet, np.bincount(cells, found, owned).astype(float))


def _relevance(scheme: Scheme, facets: NDArray, mobility: NDArray | None) -> NDArray[np.float64]:
    """Return 1 on the boundary, and on an interface how far the data differ across it."""
    record = record_of(scheme.domain)
    contrast = np.zeros(len(facets))
    if mobility is not None:
        local = synchronize(scheme.mesh.topology.index_map(scheme.dim), mobility)
        both = local[geometry.facet_cells(scheme.mesh, facets)]
        contrast = 1 - both.min(axis=1) / both.max(axis=1)
    whole = record.exterior[facets]
    if not scheme.data.varying.isdisjoint(LOADS):
        whole |= record.parts.codes[facets] > 0
    return np.where(whole, 1, contrast)


def _work_of_loads(scheme: Scheme, dual: Substitution) -> list[tuple[Expr, Expr]]:
    """List the squares of each load and of its partner. Along a wall, pressure balances a force."""

    def squared(value: Expr) -> Expr:
        return (dot(value, scheme.n) if value.ufl_shape else value) ** 2

    loads = [(role, load) for role, load in scheme.data.nonzero.items() if role in LOADS]
    return [(squared(load), squared(dual(scheme._paired_with(role)))) for role, load in loads]


def _work_of_crossing(scheme: Scheme, dual: Substitution, facets: NDArray) -> NDArray[np.float64]:
    """Bound, in each owned cell, the part of a goal that is in proportion to some facets' area."""
    work = np.zeros(geometry.owned(scheme.mesh, scheme.dim))
    for patch in scheme.patches:
        sealed = patch.homogeneous and patch.normal is not ROBIN
        piece = patch.within(facets)
        if sealed or patch.normal is STRESS or patch.port:
            continue
        if scheme.mesh.comm.allreduce(len(piece.facets)):
            u, p = (scheme._expression(name) for name in ("velocity", "pressure"))
            if patch.normal is ROBIN:
                pair = (p - patch.value) ** 2, dot(dual(u), scheme.n) ** 2
            else:
                pair = dot(u, scheme.n) ** 2, dual(p) ** 2
            work += _products(scheme, [pair], piece.ds)
    return work


def _products(
    scheme: Scheme, squares: Sequence[tuple[Expr, Expr]], sides: ufl.Measure
) -> NDArray[np.float64]:
    """Sum, in each owned cell, the products of the norms of some pairs on its sides."""
    ds = sides(degree=2 * scheme.degree + 2)
    integrands = [lambda z, x=x: x * z * ds for pair in squares for x in pair]
    integrals = np.abs(forms.integrate_by_cell(scheme.data.cellwise, *integrands))
    return np.sqrt(integrals[::2] * integrals[1::2]).sum(axis=0)
