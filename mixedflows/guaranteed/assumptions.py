"""The hypotheses that are common to the bounds for viscous and for porous flow."""

from collections.abc import Container
from functools import partial

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from mixedflows.conditions import STRESS, VELOCITY
from mixedflows.data.grid import position
from mixedflows.data.patches import Patch
from mixedflows.data.values import Role
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import record_of
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import first_row

SAME_VALUE = 1e-8
"""Boundary values that differ by less than this fraction of the largest are equal."""

INSET = 1e-6
"""How far inside a cell, relative to its size, a coefficient must have the cell's own value."""

UNRESOLVED = 1e-3
"""The fraction of its size by which a rough formula may differ from its polynomials in a cell."""

BRANCHING = classes.Conditional, classes.MinValue, classes.MaxValue, classes.Abs


def require_straight(s: Scheme) -> None:
    """Refuse curved cells, and a revolved or a periodic domain."""
    if s._coordinates.revolved:
        raise InputError("there are no guaranteed bounds on a revolved domain; adapt to a goal")
    if record_of(s.domain).symmetry.periods:
        raise InputError("guaranteed bounds do not hold on a periodic domain; adapt gives a bar")
    if mapping.is_curved(s.mesh):
        raise InputError("guaranteed bounds need straight cells: pass curved=False")


def require_plain_conditions(s: Scheme) -> None:
    """Refuse a condition that prescribes anything but the velocity or the stress."""
    for patch in s.patches:
        if patch.port or not {patch.normal, patch.tangential} <= {VELOCITY, STRESS}:
            raise InputError(
                "guaranteed bounds need conditions that give the velocity or the stress, and "
                f"this {type(patch.condition).__name__} relates the two"
            )


def require_grids_followed(s: Scheme) -> None:
    """Refuse a Grid whose lines cut a cell, which has taken one value for all that it covers."""
    _ = s.force, [patch.value for patch in s.patches]  # They are read when first asked for.
    for raster in s.data.rasters:
        vertices = geometry.corners(s.mesh, s.dim, raster.cells)
        inward = vertices + INSET * (vertices.mean(axis=1, keepdims=True) - vertices)
        cells = np.floor(position(raster.grid, inward))
        cut = first_row(s.mesh.comm, vertices[np.ptp(cells, axis=1).any(axis=1)].mean(axis=1))
        if cut is not None:
            raise InputError(
                "guaranteed bounds need each cell to lie in one cell of a Grid, and that at "
                f"{geometry.describe(cut)} does not, for {raster.name}. Start from grid.domain()"
            )


def require_smooth_in_cells(s: Scheme, roles: Container[Role] = tuple(Role)) -> None:
    """Refuse a function that quadrature may miss a part of, among the data that have been read.

    That a formula keeps to one branch in each cell is proved. Any other roughness is sampled.
    """
    for name, expression in s.data.opaque.items():
        if any(isinstance(node, BRANCHING) for node in unique_pre_traversal(expression)):
            raise InputError(
                f"there is no guaranteed bound: the function given for {name} has branches, and "
                "may change them inside a cell. Give a dict by region"
            )
    for function in s.data.functions:
        if function.role is Role.EXACT or function.role not in roles:
            continue
        rough = function.roughness() > (UNRESOLVED if function.fit is None else 0)
        rough[function.switching(INSET)] = True
        if place := geometry.describe_first(s.mesh, s.dim, function.cells[rough]):
            raise InputError(
                f"there is no guaranteed bound: the function given for {function.name} jumps, has "
                f"a kink or varies too fast inside cells, as in that at {place}. Start from a mesh "
                "with facets where it jumps or kinks, and fine cells where it is steep"
            )


def refuse_sides(mesh: Mesh, sides: NDArray, why: str) -> None:
    """Refuse, and name the place, if any rank gives a (cell, local facet) row."""
    facets = geometry.cell_facets(mesh)[*sides.T]
    if place := geometry.describe_first(mesh, mesh.topology.dim - 1, facets):
        raise InputError(f"there is no guaranteed bound: {why} near {place}")


def finer_degree(s: Scheme) -> int:
    """Return the degree at which NumPy functions are fitted anew, to see what the scheme missed."""
    return s.degree + (10 if s.dim == 2 else 4)


def finer_patches(s: Scheme) -> list[Patch]:
    """Return the scheme's patches, with their values fitted anew."""

    def finer(patch: Patch) -> Patch:
        condition = patch.condition
        name = f"the {type(patch.condition).__name__}"
        sample = partial(
            s.data, name, condition.value, condition.rank, sides=patch.sides, degree=finer_degree(s)
        )
        return Patch(condition, patch.facets, patch.sides, patch.ds, sample)

    return [finer(patch) for patch in s.patches]
