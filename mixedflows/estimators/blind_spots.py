"""The errors of a goal that no residual shows, since every degree solves the same wrong problem.

Each is sized by first-order perturbation, from the solution and the goal's adjoint.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.values import Role
from mixedflows.discrete import rasters
from mixedflows.discrete.scheme import Scheme, Substitution
from mixedflows.domain import faceting, geometry
from mixedflows.domain.domain import record_of
from mixedflows.estimators import contacts, shape_gradient
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import maximum, total

FACETING_SAFETY = 1.5
"""The factor on the first-order effect of the gap between a wall and its facets."""

CONTACT_SAFETY = 2
"""The factor on that of a contact, whose conductance depends on the angles of its sectors."""

LEAST_NAMED = 0.05
"""A warning names the walls whose effect is at least this fraction of the largest."""


@dataclass(frozen=True, eq=False)
class BlindSpot:
    """One such error.

    Attributes:
        term: Its name among the terms of an estimate, and as a reason to stop.
        contributions: Those of the owned cells.
        total: Their sum over all ranks, which is added to the bar.
        refinable: Whether refining those cells lowers it.
        advice: A warning that names its cause, its place and its cure.
    """

    term: str
    contributions: NDArray[np.float64]
    total: float
    refinable: bool
    advice: str


def of_goal(
    scheme: Scheme, adjoint: Mapping[fem.Function, fem.Function], size: float
) -> list[BlindSpot]:
    """List the blind spots of a goal, at most one for each term. Collective.

    Args:
        scheme: The solved scheme.
        adjoint: For each of its unknowns, that of the goal's adjoint problem.
        size: The sum of the magnitudes of the goal's terms.
    """

    def dual(value: Expr) -> Expr:
        return sum(ufl.derivative(value, unknown, z) for unknown, z in adjoint.items())

    mobility = _mobility(scheme)
    spots = (
        _data(scheme, dual, size),
        _walls(scheme, dual, size, mobility),
        _corners(scheme, dual, mobility),
    )
    return [spot for spot in spots if spot is not None]


def _data(scheme: Scheme, dual: Substitution, size: float) -> BlindSpot | None:
    if (missed := rasters.missed_of_goal(scheme, dual, size)) is None:
        return None
    advice = missed.advice(f"and that may move the goal by {missed.total:.2g}")
    return BlindSpot("raster", missed.contributions, missed.total, True, advice)


def _walls(
    scheme: Scheme, dual: Substitution, size: float, mobility: NDArray | None
) -> BlindSpot | None:
    if (errors := shape_gradient.errors(scheme, dual, size, mobility)) is None:
        return None
    if not (error := FACETING_SAFETY * total(scheme.mesh.comm, errors.by_cell)):
        return None
    walls = faceting.by_part(record_of(scheme.domain), FACETING_SAFETY * errors.by_facet)
    ranked = sorted(walls, key=lambda wall: -wall.amount)
    advice = ". Likewise ".join(
        f"{wall.name}, as at {wall.place}, has facets that meet at angles and seem to stand for a "
        f"smooth shape. That may move the goal by {wall.amount:.2g}, and no refinement helps. "
        f"{wall.cure}"
        for wall in ranked
        if wall.amount >= LEAST_NAMED * ranked[0].amount
    )
    return BlindSpot("walls", FACETING_SAFETY * errors.by_cell, error, False, advice)


def _corners(scheme: Scheme, dual: Substitution, mobility: NDArray | None) -> BlindSpot | None:
    if mobility is None or not contacts.has_contrast(scheme, mobility):
        return None
    comm = scheme.mesh.comm
    pressure = scheme._expression("pressure")
    pressures = _means(scheme, [pressure, dual(pressure)]).T
    errors = CONTACT_SAFETY * contacts.errors(scheme, mobility, pressures)
    if not (error := total(comm, errors)):
        return None
    worst = np.flatnonzero(errors == maximum(comm, errors))
    advice = (
        "a permeable body touches another, or an open boundary, only at a corner, as beside the "
        f"cell at {geometry.describe_first(scheme.mesh, scheme.dim, worst)}. At a contrast of 1000 "
        "or more, such a contact carries a flow that meshes miss, which may move the goal by "
        f"{error:.2g}. Decide whether the two are joined: let them overlap by a cell, or part them"
    )
    return BlindSpot("corners", errors, error, scheme._shear_resists, advice)


def _mobility(scheme: Scheme) -> NDArray[np.float64] | None:
    """Return the permeability over the viscosity in each owned cell, unless it is uniform."""
    if scheme.data.varying.isdisjoint({Role.PERMEABILITY, Role.VISCOSITY}):
        return None
    if (mobility := scheme._sensitivity(Role.FORCE, lambda value: value)) is None:
        return None
    return _means(scheme, [mobility])[0]


def _means(scheme: Scheme, values: Sequence[Expr]) -> NDArray[np.float64]:
    """Average each of some scalars over each owned cell."""
    dx = scheme.dx(scheme.degree + 1)
    integrands = [lambda z, value=value: value * z * dx for value in (*values, 1)]
    *integrals, volumes = forms.integrate_by_cell(scheme.data.cellwise, *integrands)
    return np.array(integrals) / volumes
