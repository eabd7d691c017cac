"""Whether simplices form a conforming mesh. Every mesh that a user brings is checked here."""

from dataclasses import replace

import numpy as np
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import Mesh, entities_to_geometry
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.raw import row_keys
from mixedflows.domain.record import Record
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import synchronize, together, warn

SEAM_WIDTH = 5e-4
"""A gap is a seam if it is narrower than this fraction of the cell beside it."""

MERGE = (
    "Mesh the blocks together, or pass a distance as merge_points to join points that lie so "
    "close. Pass merge_points=False if it is a slit"
)


def check_fit(points: NDArray, cells: NDArray) -> None:
    """Refuse a flat cell, and two cells on the same side of a facet, as two of any three are.

    DOLFINx can corrupt its memory on such cells, so arrays are checked before it sees them.
    """
    d = points.shape[1]
    cells = np.sort(cells, axis=1)
    positive = np.empty(len(cells), dtype=bool)
    for start in range(0, len(cells), 2**15):  # In portions that stay in the processor's cache.
        corners = points.take(cells[start : start + 2**15], axis=0)
        if not np.isfinite(corners).all():
            raise InputError("a point of a cell has a coordinate that is NaN or infinite")
        if len(flat := corners[geometry.degenerate(corners)]):
            raise InputError(f"the cell at {geometry.describe(flat[0].mean(axis=0))} has no volume")
        positive[start : start + 2**15] = geometry.signed_volumes(corners) > 0
    for side in 0, 1:
        # The side of a facet that its cell is on alternates with the vertex that is left out.
        facets = np.concatenate(
            [np.delete(cells[positive == (i + side) % 2], i, axis=1) for i in range(d + 1)]
        )
        keys = row_keys(facets)
        ordered = np.sort(keys)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            place = points[facets[np.argmax(keys == twice[0])]].mean(axis=0)
            raise InputError(f"cells overlap at {geometry.describe(place)}: the mesh is tangled")


def check_wrapped(record: Record) -> Record:
    """Check a mesh that the user made with DOLFINx. Collective."""
    mesh = record.mesh
    d = mesh.topology.dim
    with together(mesh.comm):  # With their ghosts, the ranks see every pair of neighbours.
        check_fit(mesh.geometry.x[:, :d], geometry.cell_nodes(mesh)[:, : d + 1])
    return warn_of_seams(record, "Unless it is a slit, make the cells share their facets")


def warn_of_seams(record: Record, remedy: str = MERGE, name: str = "the mesh") -> Record:
    """Warn if there are cells just outside the boundary. Collective.

    That is so at hanging nodes, at doubled or nearly doubled points, and where blocks overlap.

    Returns:
        The record, which now knows if it is in one piece.
    """
    record = replace(record, connected=record.pieces[0] == 1)
    if len(places := _seam(record)):
        warn(
            record.mesh.comm,
            f"{name} has a seam at {geometry.describe(places[np.lexsort(places.T[::-1])[0]])}: "
            f"cells touch or overlap at {len(places)} facets that they do not share, as at hanging "
            "nodes or doubled points. These facets count as boundary, so nothing flows from one "
            f"side to the other. {remedy}",
        )
    return record


def _seam(record: Record) -> NDArray[np.float64]:
    """Return, on every rank, the midpoints of the boundary facets that face a cell."""
    mesh = record.mesh
    d = mesh.topology.dim
    comm = mesh.comm
    boundary = np.flatnonzero(record.exterior[: geometry.owned(mesh, d - 1)]).astype(np.int32)
    middles, steps = (np.concatenate(comm.allgather(x)) for x in _probes(mesh, boundary))
    cells = np.arange(geometry.owned(mesh, d), dtype=np.int32)
    if record.connected:  # A piece cannot come to lie on itself without crossing its boundary.
        on_boundary = np.zeros(len(mesh.geometry.x), dtype=bool)
        on_boundary[entities_to_geometry(mesh, d - 1, boundary)] = True
        on_boundary = synchronize(mesh.geometry.index_map(), on_boundary, add=True)
        cells = cells[on_boundary[geometry.cell_nodes(mesh)[: len(cells)]].any(axis=1)]
    covered = _covered(mesh, cells, middles + steps)
    return middles[np.unique(np.concatenate(comm.allgather(covered)))]


def _probes(mesh: Mesh, facets: NDArray) -> tuple[NDArray, NDArray]:
    """Return the midpoints of boundary facets, and a short step out of the mesh from each."""
    d = mesh.topology.dim
    cells = geometry.facet_cells(mesh, facets)[:, 0]
    middles = geometry.corners(mesh, d - 1, facets).mean(axis=1)
    normals = geometry.outward_area_vectors(mesh, facets, cells)
    areas = np.linalg.norm(normals, axis=1)
    heights = d * geometry.volumes(geometry.corners(mesh, d, cells)) / areas
    lengths = SEAM_WIDTH * np.minimum(heights, areas ** (1 / (d - 1)))
    # A step that is lost in the round-off of the coordinates would end in the facet's own cell.
    resolved = lengths > 100 * np.spacing(np.abs(middles).max(axis=1))
    return middles[resolved], (normals * (lengths / areas)[:, None])[resolved]


def _covered(mesh: Mesh, cells: NDArray, points: NDArray) -> NDArray[np.intp]:
    """Return the numbers of the points that lie in any of some cells."""
    d = mesh.topology.dim
    tree = bb_tree(mesh, d, padding=0.0, entities=cells)
    candidates = compute_collisions_points(tree, np.pad(points, ((0, 0), (0, 3 - d))))
    numbers = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    corners = geometry.corners(mesh, d, candidates.array)
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    weights = np.linalg.solve(edges, (points[numbers] - corners[:, 0])[..., None])[..., 0]
    least_barycentric = np.minimum(weights.min(axis=1), 1 - weights.sum(axis=1))
    return numbers[least_barycentric > -1e-8]
