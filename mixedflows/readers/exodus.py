"""Exodus II, in classic netCDF or in HDF5.

meshio's reader drops the numbers and names of blocks, and all side sets.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from mixedflows.domain.storage import load
from mixedflows.exceptions import InputError
from mixedflows.readers import text
from mixedflows.readers.contents import FACES, Contents, ElementBlock
from mixedflows.readers.groups import Groups

_KINDS = {
    **{"SPH": "vertex", "CIR": "vertex", "BAR": "line", "BEA": "line", "TRU": "line"},
    **{"EDG": "line", "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra"},
    **{"PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron"},
}
"""The kind of an element, by the first three letters of its type."""

_WANTED = re.compile(
    r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns)\d+|(eb|ss|ns)_(prop1|names)"
    r"|name_elem_var|vals_elem_var\d+eb\d+"
)


def read_classic(content: bytes) -> Contents:
    """Read a file in classic netCDF."""
    if content[3] > 2:
        raise InputError("it is in netCDF's format CDF-5; convert it with nccopy -k netCDF-4")
    with netcdf_file(io.BytesIO(content)) as file:
        found = {key: v for key, v in file.variables.items() if _WANTED.fullmatch(key)}
        types = {key: getattr(v, "elem_type", b"") for key, v in found.items()}
        return _read({key: v.data for key, v in found.items()}, types)


def read_hdf5(path: Path) -> Contents:
    """Read a file in netCDF-4, which is HDF5. Names that were never set are not stored."""
    with h5py.File(path) as file:
        found = {
            key: dataset
            for key, dataset in file.items()
            if _WANTED.fullmatch(key) and ("name" not in key or dataset.id.get_storage_size())
        }
        types = {key: dataset.attrs.get("elem_type", b"") for key, dataset in found.items()}
        return _read({key: load(dataset) for key, dataset in found.items()}, types)


def _read(arrays: dict[str, NDArray], types: dict[str, bytes | str]) -> Contents:
    """Read blocks as regions, and side sets and node sets as parts."""
    axes = [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays]
    if not axes and "coord" not in arrays:
        raise InputError("it is a netCDF file, but holds no Exodus mesh")
    points = np.transpose(axes or arrays["coord"])
    listed = list(_sets(arrays, "eb", "connect"))
    names = [_upper(types[f"connect{i}"]) for i, _, _ in listed]
    blocks = [_block(arrays, i, name) for (i, _, _), name in zip(listed, names, strict=True)]
    groups = Groups(points, blocks)
    starts = np.cumsum([0, *(len(b.nodes) for b in blocks)])

    side_sets = list(_sets(arrays, "ss", "side_ss"))
    lowest = min((arrays[f"side_ss{i}"].min() for i, _, _ in side_sets), default=1)
    # The two faces of a shell come before its edges. Some writers count a triangle in 3D as one.
    triangles_are_shells = points.shape[1] == 3 and lowest > 2
    for i, name, label in side_sets:
        members = text.integers(arrays[f"elem_ss{i}"]) - 1
        sides = text.integers(arrays[f"side_ss{i}"]) - 1
        block_of = np.searchsorted(starts, members, side="right") - 1
        whole = np.zeros(len(members), dtype=bool)
        for j, block in enumerate(blocks):
            own = block_of == j
            if block.dim == 3:  # Exodus lists the base and the top last.
                ends = 1 + (block.kind in {"wedge", "hexahedron"})
                count = len(FACES[block.kind])
                sides[own] = np.where(sides[own] < count, (sides[own] + ends) % count, -1)
            elif "SHELL" in names[j] or (block.kind == "triangle" and triangles_are_shells):
                sides[own] -= 2
                whole |= own & (sides < 0)
        groups.add_elements(name, members[whole], label)
        groups.add_sides(name, members[~whole], sides[~whole], label)
    for (_, name, label), start, stop in zip(listed, starts, starts[1:], strict=False):
        groups.add_elements(name, np.arange(start, stop), label)
    for i, name, label in _sets(arrays, "ns", "node_ns"):
        groups.add_points(name, text.integers(arrays[f"node_ns{i}"]) - 1, label)
    return groups.contents


def _block(arrays: dict[str, NDArray], i: int, name: str) -> ElementBlock:
    """Read the elements of a block, and their values at the last time."""
    if name[:3] not in _KINDS:
        raise InputError(f"it has elements of the type {name!r}, which cannot be converted")
    kind = _KINDS[name[:3]]
    nodes = text.integers(arrays[f"connect{i}"]) - 1
    if name.startswith("SHE"):
        kind = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], kind)
    data = {
        variable: steps[-1]
        for j, variable in enumerate(_names(arrays, "name_elem_var"), start=1)
        if len(steps := arrays.get(f"vals_elem_var{j}eb{i}", np.empty(0)))
    }
    return ElementBlock(kind, nodes, data=data)


def _sets(arrays: dict[str, NDArray], prefix: str, key: str) -> Iterator[tuple[int, str, int]]:
    """Yield the place from 1, the name and the label of each block or set that is not empty."""
    names = _names(arrays, f"{prefix}_names")
    for i, label in enumerate(arrays.get(f"{prefix}_prop1", np.empty(0)).tolist(), start=1):
        if f"{key}{i}" in arrays:
            yield i, names[i - 1] if names else "", label


def _names(arrays: dict[str, NDArray], key: str) -> list[str]:
    rows = (row.tobytes().partition(b"\0")[0] for row in arrays.get(key, ()))
    return [row.decode(errors="replace").strip() for row in rows]


def _upper(word: bytes | str) -> str:
    return (word.decode() if isinstance(word, bytes) else word).upper()
