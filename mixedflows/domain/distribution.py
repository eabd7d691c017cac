"""Moving a mesh between rank 0 and all ranks."""

from collections.abc import Mapping
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike, NDArray

from mixedflows.domain import geometry, quadratic
from mixedflows.domain.partitioning import partitioner
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.tags import Tags
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import fetch


def distribute(comm: MPI.Comm, points: ArrayLike, cells: ArrayLike) -> dmesh.Mesh:
    """Divide the simplices that rank 0 holds among the ranks, which keep their numbering.

    A cell's `original_cell_index` is its row in `cells`. The other ranks' arrays are not read.
    """
    d = comm.bcast(np.shape(points)[1] if comm.rank == 0 else None)

    def scatter(rows: ArrayLike, width: int, dtype: type) -> NDArray:
        held: NDArray = np.asarray(rows if comm.rank == 0 else np.empty((0, width)), dtype=dtype)
        wanted = np.array_split(np.arange(comm.bcast(len(held))), comm.size)[comm.rank]
        return fetch(comm, held, wanted)

    element = basix.ufl.element("P", "triangle" if d == 2 else "tetrahedron", 1, shape=(d,))
    cells = scatter(cells, d + 1, np.int64)
    points = scatter(points, d, np.float64)
    return dmesh.create_mesh(comm, cells, element, points, partitioner(comm))


def gather(
    mesh: dmesh.Mesh,
    regions: Tags,
    parts: Tags,
    cell_data: Mapping[str, NDArray],
    shifts: NDArray | None,
) -> RawMesh:
    """Collect a mesh on rank 0. The other ranks get one without rows."""
    d = mesh.topology.dim
    nodes = mesh.geometry.index_map()
    cells = slice(geometry.owned(mesh, d))
    facets = np.flatnonzero(parts.codes[: geometry.owned(mesh, d - 1)]).astype(np.int32)
    number = nodes.local_to_global(np.arange(len(mesh.geometry.x), dtype=np.int32))

    def collect(rows: NDArray) -> NDArray:
        return np.concatenate(mesh.comm.gather(rows) or [rows[:0]])

    vertices = collect(number[geometry.cell_nodes(mesh)[cells]])
    return RawMesh(
        collect(mesh.geometry.x[: nodes.size_local, :d]),
        vertices,
        replace(regions, codes=collect(regions.codes[cells])),
        collect(number[dmesh.entities_to_geometry(mesh, d - 1, facets)].reshape(-1, d)),
        replace(parts, codes=collect(parts.codes[facets])),
        {name: collect(values[cells]) for name, values in cell_data.items()},
        shifts=None if shifts is None else quadratic.by_node(collect(shifts[cells]), vertices),
    )


def in_input_order(raw: RawMesh, mesh: dmesh.Mesh) -> RawMesh:
    """Sort what was gathered from one rank as it was given, so that it is numbered alike again."""
    cells = np.argsort(mesh.topology.original_cell_index)
    points = np.argsort(mesh.geometry.input_global_indices)
    number = np.argsort(points)  # The inverse permutation.
    return replace(
        raw.of_cells(cells),
        points=raw.points[points],
        cells=number[raw.cells[cells]],
        facets=number[raw.facets],
        shifts=raw.shifts and replace(raw.shifts, nodes=number[raw.shifts.nodes]),
    )


def require_serial(comm: MPI.Comm, kind: str) -> None:
    """Refuse to pickle a mesh of which this rank holds one partition only."""
    if comm.size > 1:
        raise InputError(
            f"a {kind} on {comm.size} ranks cannot be pickled; make it with comm=MPI.COMM_SELF, "
            f"or save it with {kind}.write and load it with read_mesh"
        )
