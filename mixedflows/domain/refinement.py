"""Conforming local refinement, by DOLFINx's longest-edge algorithm after Plaza and Carey.

It carries tags along, follows curved parts and rebalances the ranks.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh, RefinementOption
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import geometry, limits, quadratic
from mixedflows.domain.partitioning import partitioner
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import fetch, first_row, synchronize, together

type Projection = Callable[[NDArray[np.float64]], ArrayLike]
"""Maps points, with x[i] an array, to the points of a curve or surface nearest to them."""


class RoundOffError(InputError):
    """Cells are too small to be split."""


def split(
    mesh: Mesh, cells: NDArray | None, codes: NDArray, edges: NDArray | None = None
) -> tuple[Mesh, NDArray, NDArray]:
    """Split every edge of the given cells, and as many more as conformity takes.

    Args:
        mesh: The coarse mesh.
        cells: Local cells to refine, or None for all.
        codes: For each coarse cell, its own code and then those of its facets.
        edges: The local edges to split, if these are more than the given cells' own.

    Returns:
        The fine mesh, the same codes for its cells, and their parents. These are in the order, and
        on the ranks, that the cells had before they were redistributed: `original_cell_index`.
    """
    d = mesh.topology.dim
    owned = geometry.owned(mesh, d)
    marked = owned if cells is None else np.count_nonzero(np.unique(cells) < owned)
    limits.check_cells(mesh.comm.allreduce(owned + (2**d - 1) * int(marked)), d, mesh.comm)
    mesh.topology.create_entities(1)
    if cells is not None:
        _require_room(mesh, cells)
    if cells is not None and edges is None:
        mesh.topology.create_connectivity(d, 1)
        edges = dmesh.compute_incident_entities(mesh.topology, cells.astype(np.int32), d, 1)
    refine = _plaza if d == 2 else _plaza_without_ties
    fine, parents, parent_facets = refine(mesh, edges)
    inherited = codes[parents]
    parent_facets = parent_facets.reshape(-1, d + 1)
    # A child's facet lies in one of its parent's and has that code, or is marked -1 and has none.
    on_facets = np.take_along_axis(inherited[:, 1:], np.maximum(parent_facets, 0), axis=1)
    inherited[:, 1:] = np.where(parent_facets < 0, 0, on_facets)
    return fine, inherited, parents


def _require_room(mesh: Mesh, cells: NDArray) -> None:
    """Refuse to split cells whose size is about to be lost in round-off."""
    x = geometry.corners(mesh, mesh.topology.dim, cells.astype(np.int32))
    tiny = np.abs(x[:, 1] - x[:, 0]).sum(axis=1) < 1e-13 * np.abs(x[:, 0]).sum(axis=1)
    if (place := first_row(mesh.comm, x[tiny, 0])) is not None:
        raise RoundOffError(
            f"the cells at {geometry.describe(place)} are too small to split in double precision. "
            "The flow is singular there: if a given velocity or pressure jumps, smooth it; if "
            "permeable bodies touch at a corner, join or part them"
        )


def _plaza(mesh: Mesh, edges: NDArray | None) -> tuple[Mesh, NDArray, NDArray]:
    return dmesh.refine(mesh, edges, partitioner(mesh.comm), RefinementOption.parent_cell_and_facet)


def _plaza_without_ties(mesh: Mesh, edges: NDArray | None) -> tuple[Mesh, NDArray, NDArray]:
    """Refine tetrahedra in a way that depends on their shapes alone.

    DOLFINx picks among equally long edges by their global numbers, which change with the ranks and
    with a restart. So it refines a slightly sheared mesh, in which no two edges of a face tie.
    """
    x = mesh.geometry.x.copy()
    try:
        mesh.geometry.x[:] = sheared(x)
        fine, parents, parent_facets = _plaza(mesh, edges)
    finally:
        mesh.geometry.x[:] = x
    # Undoing the shear would round. Instead, find each vertex among its parent's midpoints.
    cell = np.empty(len(fine.geometry.x), dtype=int)
    cell[geometry.cell_nodes(fine)] = fine.topology.original_cell_index[:, None]
    layout = mesh.topology.index_map(3)
    parent = fetch(mesh.comm, layout.local_to_global(parents), cell)
    corners = fetch(mesh.comm, geometry.corners(mesh, 3, slice(layout.size_local)), parent)
    a, b = quadratic.ends(3).T  # Each vertex paired with itself, and the six edges.
    for start in range(0, len(cell), geometry.PORTION):
        portion = slice(start, start + geometry.PORTION)
        middles = (corners[portion, a] + corners[portion, b]) / 2
        distances = np.abs(sheared(middles) - fine.geometry.x[portion, None]).sum(axis=2)
        fine.geometry.x[portion] = middles[np.arange(len(middles)), distances.argmin(axis=1)]
    return fine, parents, parent_facets


def sheared(x: NDArray) -> NDArray[np.float64]:
    """Distort points slightly. Unlike a matrix product, this rounds alike on every rank."""
    shear = 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
    return x + sum(x[..., i, None] * shear[i] for i in range(3))


def nodes_of(mesh: Mesh, facets: NDArray) -> NDArray[np.intp]:
    """Return the local nodes of the facets that any rank gives. Collective."""
    flags = np.zeros(len(mesh.geometry.x))
    flags[dmesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets.astype(np.int32))] = 1
    return np.flatnonzero(synchronize(mesh.geometry.index_map(), flags, add=True))


def project(comm: MPI.Comm, points: NDArray, projection: Projection) -> NDArray[np.float64]:
    """Return where a projection sends points, shaped (points, d). Collective."""
    with together(comm):
        x = points.T
        moved = np.ma.asarray(projection(x) if x.size else x, dtype=float).filled(np.nan)
        if moved.shape != x.shape or not np.isfinite(moved).all():
            raise InputError(f"a shape must return {len(x)} finite coordinates for each point")
    return moved.T
