"""The one entry to mesh files, whichever kind of mesh is wanted."""

from dataclasses import replace
from os import PathLike, fspath
from pathlib import Path
from typing import Literal, overload

from mpi4py import MPI

from mixedflows.domain.checks import warn_of_seams
from mixedflows.domain.domain import Domain, domain_of, record_of
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.record import Record
from mixedflows.exceptions import InputError
from mixedflows.parallel import together, warn
from mixedflows.polygons.half_edges import Polygons
from mixedflows.polygons.mesh import PolygonMesh, polygon_mesh
from mixedflows.readers.cleaning import clean, with_facets
from mixedflows.readers.formats import parse, reading
from mixedflows.readers.simplices import to_simplices


@overload
def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = ...,
    *,
    facets: str | PathLike | None = ...,
    polygons: Literal[False] = ...,
    merge_points: bool | float = ...,
) -> Domain: ...


@overload
def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = ...,
    *,
    facets: str | PathLike | None = ...,
    polygons: Literal[True],
    merge_points: bool | float = ...,
) -> PolygonMesh: ...


def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: str | PathLike | None = None,
    polygons: bool = False,
    merge_points: bool | float = True,
) -> Domain | PolygonMesh:
    """Read a mesh file, with its groups and cell data.

    The formats are those of Abaqus, Exodus, FreeFem, Gmsh, MED, Medit, Nastran, OFF, VTK and XDMF.
    Cells of other shapes or of higher order become straight simplices, with a warning. The curved
    edges of second-order triangles, quadrilaterals and tetrahedra are kept, for `solve` to follow.

    Args:
        path: The file. Rank 0 reads it.
        comm: The ranks to divide the mesh among.
        facets: A second file, whose labelled facets become the parts.
        polygons: Keep the cells of a 2D mesh whole, as a `PolygonMesh` for virtual elements.
        merge_points: True joins points at the same place, and a distance those that lie so close.
            A seam that is left is warned of. False keeps a slit in silence.
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be a communicator, not {comm!r}; a second file is facets=")
    raw, saved = None, False
    with together(comm):
        if comm.rank == 0:
            raw, saved = read_raw(path, facets, merge_points)
            with reading(path):
                raw = raw if polygons else to_simplices(raw)
    notes, saved, path = comm.bcast((raw and raw.notes, saved, raw and fspath(path)))
    name, seek_seams = Path(path).name, merge_points and not saved
    if notes:
        warn(comm, f"{name}: {'. '.join(notes)}")
    if polygons:
        with reading(path):
            mesh = _as_polygons(comm, comm.bcast(raw))
        if seek_seams:
            warn_of_seams(record_of(mesh.triangulation), name=name)
        return mesh
    record = Record.from_raw(comm, raw)
    return domain_of(warn_of_seams(record, name=name) if seek_seams else record)


def read_raw(
    path: str | PathLike, facets: str | PathLike | None = None, merge_points: bool | float = True
) -> tuple[RawMesh, bool]:
    """Read on this rank alone, and keep the shapes of the cells.

    Returns:
        The mesh, and whether `Domain.write` saved it, in which case it is taken as it is.
    """
    with reading(path):
        found = parse(path)
    if facets is not None:
        with reading(facets):
            sides = parse(facets)
            if isinstance(found, RawMesh) or isinstance(sides, RawMesh):
                raise InputError("a saved domain holds its own parts: read it without facets=")
            if found.dim >= 2:
                found = with_facets(found, sides)
    if isinstance(found, RawMesh):
        return found, True
    with reading(path):
        return clean(found, merge_points=merge_points), False


def _as_polygons(comm: MPI.Comm, raw: RawMesh) -> PolygonMesh:
    if raw.dim != 2:
        raise InputError("it is a 3D mesh, and polygons=True is for 2D")
    polygons = Polygons.from_rows(raw.points, raw.cells)
    parts = replace(raw.parts, codes=raw.part_codes(polygons.ends)).pruned()
    return polygon_mesh(comm, polygons, raw.regions, parts)
