"""The formats of mesh files, told apart by their content."""

import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import h5py
import meshio

from mixedflows.domain.raw import RawMesh
from mixedflows.exceptions import InputError
from mixedflows.readers import (
    abaqus,
    exodus,
    gmsh,
    med,
    nastran,
    tables,
    text,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from mixedflows.readers.contents import Contents


class Format(NamedTuple):
    """A format: its name, a pattern that the head of its files holds, and its reader."""

    name: str
    signature: bytes
    read: Callable[[Path, bytes], Contents | RawMesh]


def _read_hdf5(path: Path, _: bytes) -> Contents:
    with h5py.File(path) as file:
        keys = set(file)
    if "ENS_MAA" in keys:
        return med.read(path)
    if keys & {"coord", "coordx"}:
        return exodus.read_hdf5(path)
    raise InputError(
        "it is an HDF5 file, but neither MED nor Exodus: read the .xdmf file that goes with it, "
        "or convert it to VTU"
    )


_START = rb"\A(?:\s|#[^\r\n]*+)*+"
"""Passes over blank lines and comments."""

_LINE = rb"(?i)(?:\A|[\r\n])[ \t]*"
"""Begins a line, in upper or lower case."""


def _of_content(read: Callable[[bytes], Contents]) -> Callable[[Path, bytes], Contents]:
    """Adapt the reader of a format that refers to no other files."""
    return lambda _, content: read(content)


FORMATS = (
    Format("MED", rb"\A\x89HDF", _read_hdf5),
    Format("Exodus", b"^CDF[\1\2\5]", _of_content(exodus.read_classic)),
    Format("Medit", b"^(\1\0{3}[\1-\4]\0{3}|\0{3}\1\0{3}[\1-\4])", _of_content(tables.read_meshb)),
    Format("VTK", rb"(?i)\A\s*#\s*vtk\s+DataFile", _of_content(vtk_legacy.read)),
    Format("Gmsh", rb"\$MeshFormat", _of_content(gmsh.read)),
    Format("Medit", _START + rb"MeshVersionFormatted", _of_content(tables.read_medit)),
    Format("OFF", _START + rb"(ST)?C?N?OFF", _of_content(tables.read_off)),
    Format("VTK", rb"<VTKFile", vtk_xml.read),
    Format("XDMF", rb"<Xdmf", xdmf.read),
    Format("FreeFem", _START + rb"\d+[ \t]+\d+[ \t]+\d+[\s#]", _of_content(tables.read_freefem)),
    Format("Abaqus", _LINE + rb"\*(heading|node|part|include)[\s,]", abaqus.read),
    Format("Nastran", _LINE + rb"(begin\s+bulk|cend\s|grid[*\s,]+\d)", nastran.read),
)
"""The first whose signature is found reads the file."""

_GEOMETRIES = {".brep", ".geo", ".iges", ".igs", ".sat", ".step", ".stl", ".stp", ".x_t"}
_GEOMETRY = rb"\s*(solid\s|ISO-10303|DBRep_|CASCADE Topology|SetFactory)"
"""The endings and the first words of the files that a mesher starts from."""

HEAD = 2**20
"""How many bytes are searched for a signature."""

_DAMAGE = (
    *(ArithmeticError, AssertionError, AttributeError, LookupError, StopIteration, TypeError),
    *(ValueError, ElementTree.ParseError, meshio.ReadError, lzma.LZMAError, zlib.error),
)
"""What parsers raise on a file that is not what it claims to be."""


def parse(path: str | PathLike) -> Contents | RawMesh:
    """Read a file by the format that its content shows."""
    file = Path(path).expanduser()
    content = text.load(file)
    if not content or content.isspace():
        raise InputError("it is empty")
    head = content[:HEAD]
    for known in FORMATS:
        if re.search(known.signature, head):
            return known.read(file, content)
    if file.suffix.lower() in _GEOMETRIES or re.match(_GEOMETRY, head):
        raise InputError(
            "it describes a shape or its surface, and holds no cells of the inside. Fill it with "
            "a mesher, such as Gmsh, and read the mesh that it saves"
        )
    *names, last = sorted({known.name for known in FORMATS})
    raise InputError(
        f"it starts with {head.lstrip().splitlines()[0][:40].decode(errors='replace')!r}, unlike "
        f"a file of {', '.join(names)} or {last}; convert it to one of these, as "
        "`meshio convert` does for many formats"
    )


@contextmanager
def reading(path: str | PathLike) -> Iterator[None]:
    """Name the file in whatever goes wrong with it."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"a mesh is read from a path, not from {path!r}")
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot read '{path}': {error}") from None
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror or error}") from None
    except MemoryError:
        raise InputError(f"cannot read '{path}': it is too large for the memory") from None
    except _DAMAGE as error:
        raise InputError(f"cannot read '{path}': it is cut off or damaged ({error!r})") from error
