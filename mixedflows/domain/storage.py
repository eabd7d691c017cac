"""A mesh as named arrays, and as an XDMF file. Users keep both, so the layouts are fixed."""

import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, ParseError, SubElement, indent, parse

from mpi4py import MPI

import h5py
import numpy as np
from numpy.typing import NDArray

from mixedflows.domain import limits
from mixedflows.domain.raw import RawMesh, Shifts
from mixedflows.domain.symmetry import Symmetry
from mixedflows.domain.tags import Tags
from mixedflows.exceptions import InputError
from mixedflows.runtime.scratch import staged

VERSION = 2
"""The latest version of the layout, which docs/meshes.md describes."""

_MARK = "mixedflows format"
_DATASETS = {"index", "points", "cells", "facets", "regions", "parts", "region_codes", "part_codes"}
_OPTIONAL = {"shifted_nodes", "shifts"}
_TOPOLOGIES = {2: "Polyline", 3: "Triangle", 4: "Tetrahedron"}


def version_for(symmetry: Symmetry | None) -> int:
    """Return the earliest version that holds a mesh, so that every release that can reads it."""
    return 2 if symmetry else 1


def to_arrays(raw: RawMesh) -> dict[str, NDArray]:
    """Express a mesh in arrays of numbers. Its names become JSON text, never keys."""
    index = {
        "regions": {"labels": raw.regions.table, "names": dict(raw.regions.names)},
        "parts": {"labels": raw.parts.table, "names": dict(raw.parts.names)},
        "cell_data": list(raw.cell_data),
        **({"symmetry": raw.symmetry.to_plain()} if raw.symmetry else {}),
    }
    return {
        "index": encode(index),
        "points": raw.points,
        "cells": raw.cells,
        "region_codes": raw.regions.codes,
        "facets": raw.facets,
        "part_codes": raw.parts.codes,
        **{f"cell_data_{i}": values for i, values in enumerate(raw.cell_data.values())},
        **({"shifted_nodes": raw.shifts.nodes, "shifts": raw.shifts.values} if raw.shifts else {}),
    }


def from_arrays(arrays: Mapping[str, NDArray]) -> RawMesh:
    """Undo `to_arrays`."""
    index = decode(arrays["index"])

    def tags(noun: str) -> Tags:
        groups = index[f"{noun}s"]
        table = tuple(map(tuple, groups["labels"]))
        return Tags(noun, arrays[f"{noun}_codes"], table, groups["names"])

    data = {name: arrays[f"cell_data_{i}"] for i, name in enumerate(index["cell_data"])}
    shifts = Shifts(arrays["shifted_nodes"], arrays["shifts"]) if "shifts" in arrays else None
    return RawMesh(
        arrays["points"],
        arrays["cells"],
        tags("region"),
        arrays["facets"],
        tags("part"),
        data,
        shifts=shifts,
        symmetry=Symmetry.from_plain(index["symmetry"]) if "symmetry" in index else None,
    )


def encode(value: object) -> NDArray[np.uint8]:
    """Express plain Python data as the bytes of JSON text."""
    return np.frombuffer(json.dumps(value, default=np.generic.item).encode(), dtype=np.uint8)


def decode(array: NDArray) -> Any:
    """Undo `encode`."""
    return json.loads(array.tobytes())


def check_version(found: int, known: int) -> None:
    """Refuse what a later release has stored."""
    if found > known:
        raise InputError(
            f"it has format version {found}, and this release of mixedflows reads up to {known}; "
            "upgrade mixedflows"
        )


@contextmanager
def saving(path: Path) -> Iterator[Path]:
    """Lend this rank a `staged` path, and name the cause if the files cannot be written."""
    try:
        with staged(MPI.COMM_SELF, path) as scratch:
            yield scratch
    except OSError as error:
        raise InputError(f"cannot write '{path}': {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Lend a scratch file that takes the place of `path` once it is whole and on the disk."""
    scratch = path.with_name(f"{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write '{path}': {error.strerror or error}") from None


def write_xdmf(raw: RawMesh, path: Path) -> None:
    """Write simplices to an HDF5 file, and beside it the XDMF file that shows them to others."""
    if path.suffix != ".xdmf":
        raise InputError(f"cannot write {path.name!r}: the name must end in .xdmf")
    heavy = path.with_suffix(".h5")
    arrays = to_arrays(raw) | {"regions": raw.regions.last_labels, "parts": raw.parts.last_labels}
    image = io.BytesIO()  # HDF5 itself may crash on a full disk.
    with h5py.File(image, "w") as file:
        for key, array in arrays.items():
            file.create_dataset(key, data=array, fletcher32=array.size > 0)

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    SubElement(domain, "Information", Name=_MARK, Value=str(version_for(raw.symmetry)))

    def refer(parent: Element, key: str) -> None:
        add_data_item(parent, f"{heavy.name}:/{key}", arrays[key])

    def add_grid(name: str, elements: str, attributes: Mapping[str, str]) -> None:
        grid = SubElement(domain, "Grid", Name=name, GridType="Uniform")
        count, size = arrays[elements].shape
        shape = {"NumberOfElements": str(count), "NodesPerElement": str(size)}
        refer(SubElement(grid, "Topology", shape, TopologyType=_TOPOLOGIES[size]), elements)
        refer(SubElement(grid, "Geometry", GeometryType="XYZ"[: raw.dim]), "points")
        for key, title in attributes.items():
            kind = {(): "Scalar", (3,): "Vector", (3, 3): "Tensor"}.get(arrays[key].shape[1:])
            shown = "".join(c if c.isprintable() else " " for c in title)  # As XML requires.
            about = {"Name": shown, "AttributeType": kind or "Matrix", "Center": "Cell"}
            refer(SubElement(grid, "Attribute", about), key)

    data = {f"cell_data_{i}": name for i, name in enumerate(raw.cell_data)}
    add_grid("mesh", "cells", {"regions": "regions"} | data)
    if len(raw.facets):
        add_grid("parts", "facets", {"parts": "parts"})
    indent(root)
    with saving(path) as scratch:
        if not _may_replace(heavy, path):
            raise InputError(
                f"cannot write '{path}': its arrays would replace {heavy.name!r}, which is not "
                "a saved domain; choose another name, or remove that file"
            )
        scratch.with_suffix(".h5").write_bytes(image.getvalue())
        ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)


def add_data_item(parent: Element, dataset: str, array: NDArray) -> None:
    """Refer an element of an XDMF file to the HDF5 dataset that holds an array."""
    SubElement(
        parent,
        "DataItem",
        Format="HDF",
        NumberType="Float" if array.dtype.kind == "f" else "Int",
        Precision=str(array.itemsize),
        Dimensions=" ".join(map(str, array.shape)),
    ).text = dataset


def _may_replace(heavy: Path, path: Path) -> bool:
    """Tell if an HDF5 file is absent, a saved domain, or the other half of the XDMF file."""
    if not heavy.is_file():
        return True
    with suppress(OSError), h5py.File(heavy) as file:
        if {key for key in file if not key.startswith("cell_data_")} - _OPTIONAL == _DATASETS:
            return True
    return refers_to(path, heavy)


def refers_to(path: Path, heavy: Path) -> bool:
    """Tell if there is an XDMF file whose arrays are in some HDF5 file."""
    with suppress(ParseError):
        items = parse(path).iter("DataItem") if path.is_file() else ()
        return any((item.text or "").strip().startswith(f"{heavy.name}:") for item in items)
    return False


def read_xdmf(path: Path, root: Element) -> RawMesh | None:
    """Read what `write_xdmf` wrote. Return None if the file is another program's."""
    mark = root.find(f"Domain/Information[@Name='{_MARK}']")
    if mark is None:
        return None
    check_version(int(mark.attrib["Value"]), VERSION)
    heavy, _ = locate_dataset(path, root.findtext(".//DataItem", ""))
    with h5py.File(heavy) as file:
        return from_arrays({key: load(dataset) for key, dataset in file.items()})


def locate_dataset(path: Path, reference: str) -> tuple[Path, str]:
    """Return the HDF5 file and the dataset that an XDMF file refers to."""
    name, _, dataset = reference.strip().rpartition(":")
    if not (path.parent / name).is_file():
        raise InputError(f"its data file {name!r} is missing")
    return path.parent / name, dataset


def load(dataset: h5py.Dataset) -> NDArray:
    """Read an HDF5 dataset, whose shape a file may state without holding the values."""
    limits.check_memory(dataset.nbytes, f"its array {dataset.name!r}")
    if dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise InputError(f"its array {dataset.name!r} announces {dataset.size} values but has none")
    return dataset[()]
