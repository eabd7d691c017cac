"""Local refinement that carries tags along, follows curved parts and rebalances the ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import GhostMode, Mesh, RefinementOption
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import geometry
from mixedflows.exceptions import InputError
from mixedflows.parallel import fetch, first_row, synchronize, together

type Projection = Callable[[NDArray[np.float64]], ArrayLike]
"""Maps points, with x[i] an array, to the points of a curve or surface nearest to them."""


class RoundOffError(InputError):
    """Cells are too small to be split."""


def partitioner(comm: MPI.Comm) -> Callable | None:
    """Return the partitioner of every mesh: balanced, with the ghosts that jumps need.

    One rank needs none, which saves building a graph of the cells.
    """
    return dmesh.create_cell_partitioner(GhostMode.shared_facet, 2) if comm.size > 1 else None


def split(mesh: Mesh, cells: NDArray | None, codes: NDArray) -> tuple[Mesh, NDArray, NDArray]:
    """Split every edge of the given cells, and as many more as conformity takes.

    Args:
        mesh: The coarse mesh.
        cells: Local cells to refine, or None for all.
        codes: For each coarse cell, its own code and then those of its facets.

    Returns:
        The fine mesh, the same codes for its cells, and their parents. These are in the order, and
        on the ranks, that the cells had before they were redistributed: `original_cell_index`.
    """
    d = mesh.topology.dim
    mesh.topology.create_entities(1)
    edges = None
    if cells is not None:
        _require_room(mesh, cells)
        mesh.topology.create_connectivity(d, 1)
        edges = dmesh.compute_incident_entities(mesh.topology, cells.astype(np.int32), d, 1)
    fine, parents, parent_facets = (_plaza if d == 2 else _plaza_without_ties)(mesh, edges)
    inherited = codes[parents]
    parent_facets = parent_facets.reshape(-1, d + 1)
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
            "If a given velocity or pressure jumps there, the energy is infinite: smooth it"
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
        mesh.geometry.x[:] = _sheared(x)
        fine, parents, parent_facets = _plaza(mesh, edges)
    finally:
        mesh.geometry.x[:] = x
    # Undoing the shear would round. Instead, find each vertex among its parent's midpoints.
    cell = np.empty(len(fine.geometry.x), dtype=int)
    cell[fine.geometry.dofmaps[0]] = fine.topology.original_cell_index[:, None]
    corners = fetch(mesh.comm, geometry.corners(mesh, 3, parents), cell)
    a, b = np.triu_indices(4)
    middles = (corners[:, a] + corners[:, b]) / 2
    nearest = np.abs(_sheared(middles) - fine.geometry.x[:, None]).sum(axis=2).argmin(axis=1)
    fine.geometry.x[:] = middles[np.arange(len(cell)), nearest]
    return fine, parents, parent_facets


def _sheared(x: NDArray) -> NDArray[np.float64]:
    """Distort points slightly. Unlike a matrix product, this rounds alike on every rank."""
    shear = 1e-6 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])
    return x + sum(x[..., i, None] * shear[i] for i in range(3))


def nodes_of(mesh: Mesh, facets: NDArray) -> NDArray[np.intp]:
    """Return the local nodes of the facets that any rank gives. Collective."""
    flags = np.zeros(len(mesh.geometry.x))
    flags[dmesh.entities_to_geometry(mesh, mesh.topology.dim - 1, facets)] = 1
    return np.flatnonzero(synchronize(mesh.geometry.index_map(), flags, add=True))


def project(comm: MPI.Comm, points: NDArray, projection: Projection) -> NDArray[np.float64]:
    """Return where a projection sends points, shaped (points, d). Collective."""
    with together(comm):
        x = points.T
        moved = np.ma.asarray(projection(x) if x.size else x, dtype=float).filled(np.nan)
        if moved.shape != x.shape or not np.isfinite(moved).all():
            raise InputError(f"a shape must return {len(x)} finite coordinates for each point")
    return moved.T


def snap(mesh: Mesh, facets: NDArray, projection: Projection, name: object) -> None:
    """Move the vertices of some facets onto their shape, in place."""
    d = mesh.topology.dim
    before = geometry.signed_volumes(geometry.corners(mesh, d, slice(None)))
    nodes = nodes_of(mesh, facets)
    mesh.geometry.x[nodes, :d] = project(mesh.comm, mesh.geometry.x[nodes, :d], projection)
    cells = geometry.corners(mesh, d, slice(None))
    folded = first_row(mesh.comm, cells[geometry.signed_volumes(cells) / before <= 0])
    if folded is not None:
        raise InputError(
            f"moving new vertices onto the shape of {name!r} turns the cell at "
            f"{geometry.describe(folded.mean(axis=0))} inside out; start from a finer mesh there"
        )
