"""The one entry to mesh files, whichever kind of mesh is wanted."""

from os import PathLike
from typing import Literal, overload

from mpi4py import MPI

from mixedflows.domain.domain import Domain
from mixedflows.polygons.mesh import PolygonMesh
from mixedflows.readers import read_domain
from mixedflows.readers.polygons import read_polygons


@overload
def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = ...,
    *,
    polygons: Literal[False] = ...,
    merge_points: bool = ...,
) -> Domain: ...


@overload
def read_mesh(
    path: str | PathLike, comm: MPI.Comm = ..., *, polygons: Literal[True], merge_points: bool = ...
) -> PolygonMesh: ...


def read_mesh(
    path: str | PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    polygons: bool = False,
    merge_points: bool = True,
) -> Domain | PolygonMesh:
    """Read a Gmsh, FreeFem, Medit, OFF, VTU or XDMF file, with its groups and cell data.

    Cells of other shapes or of higher order become straight simplices, with a warning.

    Args:
        path: The file. Rank 0 reads it.
        comm: The ranks to divide the mesh among.
        polygons: Keep the cells of a 2D mesh whole, as a `PolygonMesh` for virtual elements.
        merge_points: Whether points at the same place become one. Pass False to keep a slit.
    """
    return (read_polygons if polygons else read_domain)(path, comm, merge_points=merge_points)
