"""The checks that the proofs for viscous and for porous flow share."""

from functools import partial

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.conditions import Patch
from mixedflows.data.grid import position
from mixedflows.domain import geometry, mapping
from mixedflows.exceptions import InputError
from mixedflows.parallel import first_row
from mixedflows.schemes.base import Scheme

AGREEMENT = 1e-8
"""Boundary values that differ by less than this share of the largest are equal."""

INSET = 1e-6
"""How far inside a cell, relative to its size, a coefficient must have the cell's own value."""


def require_straight(s: Scheme) -> None:
    """Refuse curved cells."""
    if mapping.is_curved(s.mesh):
        raise InputError("guaranteed bounds need straight cells: pass curved=False")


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
        condition, name = patch.condition, f"the {type(patch.condition).__name__}"
        sample = partial(
            s.data, name, condition.value, condition.rank, sides=patch.sides, degree=finer_degree(s)
        )
        return Patch(condition, patch.facets, patch.sides, patch.ds, sample)

    return [finer(patch) for patch in s.patches]
