"""Mesh files of other programs, told apart by their content."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import meshio

from mixedflows.domain import storage
from mixedflows.domain.domain import Domain, domain_of
from mixedflows.domain.raw import RawMesh
from mixedflows.domain.record import Record
from mixedflows.exceptions import InputError
from mixedflows.parallel import together, warn
from mixedflows.readers import gmsh, meshio_formats, tables, text
from mixedflows.readers.contents import Contents, clean
from mixedflows.readers.simplices import to_simplices

_DAMAGE = (
    *(ArithmeticError, AssertionError, AttributeError, LookupError, StopIteration, TypeError),
    *(ValueError, ElementTree.ParseError, meshio.ReadError, meshio._exceptions.CorruptionError),
    zlib.error,
)
"""What parsers raise on a file that is not what it claims to be."""


def read_domain(
    path: str | PathLike, comm: MPI.Comm = MPI.COMM_WORLD, *, merge_points: bool = True
) -> Domain:
    """Read a file as simplices. Arguments as for `read_mesh`."""
    raw = None
    with together(comm):
        if comm.rank == 0:
            raw = read_raw(path, merge_points=merge_points)
            with _reading(path):
                raw = to_simplices(raw)
    if notes := comm.bcast(raw and raw.notes):
        warn(comm, f"{Path(path).name}: {'. '.join(notes)}")
    return domain_of(Record.from_raw(comm, raw))


def read_raw(path: str | PathLike, *, merge_points: bool = True) -> RawMesh:
    """Read a file on this rank alone, and keep the shapes of its cells."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"a mesh is read from a path, not from {path!r}")
    with _reading(path):
        found = _parse(Path(path).expanduser())
        return found if isinstance(found, RawMesh) else clean(found, merge_points=merge_points)


@contextmanager
def _reading(path: str | PathLike) -> Iterator[None]:
    """Name the file in whatever goes wrong with it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot read '{path}': {error}") from None
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"cannot read '{path}': it is cut off or damaged ({error!r})") from error


def _parse(path: Path) -> Contents | RawMesh:
    """Read by the format that the content shows. What `Domain.write` wrote is clean already."""
    content = text.as_utf8(path.read_bytes())
    if not content or content.isspace():
        raise InputError("it is empty")
    head = text.plain(content[: 2**16]).lstrip()
    if b"$MeshFormat" in head:
        return gmsh.read(content)
    if head.startswith(b"MeshVersionFormatted"):
        return tables.read_medit(content)
    if path.suffix == ".meshb":
        return meshio_formats.read_meshb(path, content)
    if re.match(rb"(ST)?C?N?OFF", head):
        return tables.read_off(content)
    if b"<VTKFile" in head:
        return meshio_formats.read_vtu(path, content)
    if b"<Xdmf" in head:
        root = ElementTree.parse(path).getroot()
        return storage.read_xdmf(path, root) or meshio_formats.read_xdmf(path, root)
    if re.match(rb"\d+[ \t]+\d+[ \t]+\d+\s", head):
        return tables.read_freefem(content)
    raise InputError(
        f"it starts with {head.partition(b'\n')[0][:40].decode(errors='replace')!r}, "
        "unlike a Gmsh, FreeFem, Medit, OFF, VTU or XDMF file"
    )
