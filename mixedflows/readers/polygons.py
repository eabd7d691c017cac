"""Polygon meshes from files."""

from dataclasses import replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

from mixedflows.exceptions import InputError
from mixedflows.parallel import together, warn
from mixedflows.polygons.half_edges import Polygons
from mixedflows.polygons.mesh import PolygonMesh, polygon_mesh
from mixedflows.readers import read_raw


def read_polygons(
    path: str | PathLike, comm: MPI.Comm = MPI.COMM_WORLD, *, merge_points: bool = True
) -> PolygonMesh:
    """Read a 2D mesh with its groups, and keep its cells whole. Arguments as for `read_mesh`."""
    with together(comm):
        raw = read_raw(path, merge_points=merge_points) if comm.rank == 0 else None
    raw = comm.bcast(raw)
    assert raw is not None
    if raw.dim != 2:
        raise InputError(f"cannot read '{path}' as polygons: it is a 3D mesh")
    if raw.notes:
        warn(comm, f"{Path(path).name}: {'. '.join(raw.notes)}")
    polygons = Polygons.from_rows(raw.points, raw.cells)
    parts = replace(raw.parts, codes=raw.part_codes(polygons.ends)).pruned()
    try:
        return polygon_mesh(comm, polygons, raw.regions, parts)
    except InputError as error:
        raise InputError(f"cannot read '{path}': {error}") from None
