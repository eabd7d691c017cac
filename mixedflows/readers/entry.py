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
from mixedflows.polygons.half_edges import Polygons
from mixedflows.polygons.mesh import PolygonMesh, polygon_mesh
from mixedflows.readers.cleaning import clean
from mixedflows.readers.facet_files import SAVED, FacetFiles, with_facets
from mixedflows.readers.formats import parse, reading
from mixedflows.readers.simplices import to_simplices
from mixedflows.runtime.parallel import together, warn


@overload
def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = ...,
    *,
    facets: FacetFiles | None = ...,
    polygons: Literal[False] = ...,
    merge_points: bool | float = ...,
) -> Domain: ...


@overload
def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = ...,
    *,
    facets: FacetFiles | None = ...,
    polygons: Literal[True],
    merge_points: bool | float = ...,
) -> PolygonMesh: ...


def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    facets: FacetFiles | None = None,
    polygons: bool = False,
    merge_points: bool | float = True,
) -> Domain | PolygonMesh:
    """Read a mesh file, with its groups and cell data.

    The formats are those of Abaqus, Exodus, FreeFem, Gmsh, MED, Medit, Nastran, OFF, VTK and XDMF.
    Cells of other shapes are cut into simplices, with a warning. The curved edges of second-order
    triangles, quadrilaterals and tetrahedra are kept, for `solve` to follow. Other cells of higher
    order are made straight, with a warning.

    Args:
        path: The file. Rank 0 reads it.
        comm: The ranks to divide the mesh among.
        facets: A file of facets, a list of such files, or a dict of them by the names of parts.
            Their groups become the parts. A file without groups is one part, named after it.
        polygons: Keep the cells of a 2D mesh whole, as a `PolygonMesh` for virtual elements.
        merge_points: True joins points at the same place, and a distance those that lie so close.
            A seam that is left is warned of. False keeps a slit in silence.
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"comm must be a communicator, not {comm!r}; a second file is facets=")
    raw = None
    saved = False
    with together(comm):
        if comm.rank == 0:
            raw, saved = read_raw(path, facets, merge_points)
            if not polygons:
                with reading(path):
                    raw = to_simplices(raw)
            elif raw.shifts:
                raw = replace(raw, notes=(*raw.notes, "its curved edges were made straight"))
    notes, saved, path = comm.bcast((raw.notes, saved, fspath(path)) if raw else None)
    name = Path(path).name
    seek_seams = merge_points and not saved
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
    path: str | PathLike, facets: FacetFiles | None = None, merge_points: bool | float = True
) -> tuple[RawMesh, bool]:
    """Read on this rank alone, and keep the shapes of the cells.

    Returns:
        The mesh, and whether `Domain.write` saved it, in which case it is taken as it is.
    """
    with reading(path):
        found = parse(path)
        if facets is not None and isinstance(found, RawMesh):
            raise InputError(SAVED)
    if isinstance(found, RawMesh):
        return found, True
    if facets is not None and found.dim >= 2:
        found = with_facets(found, facets)
    with reading(path):
        return clean(found, merge_points=merge_points), False


def _as_polygons(comm: MPI.Comm, raw: RawMesh) -> PolygonMesh:
    if raw.dim != 2:
        raise InputError("it is a 3D mesh, and polygons=True is for 2D")
    if raw.symmetry:
        raise InputError(f"it is {raw.symmetry}, which a PolygonMesh cannot be")
    polygons = Polygons.from_rows(raw.points, raw.cells)
    parts = replace(raw.parts, codes=raw.part_codes(polygons.ends)).pruned()
    return polygon_mesh(comm, polygons, raw.regions, parts)
