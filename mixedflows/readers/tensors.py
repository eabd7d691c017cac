"""Symmetric tensors as six values, whose order differs from format to format."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

VTK_ORDER = "xx", "yy", "zz", "xy", "yz", "xz"
"""The order in which a domain holds them."""

XDMF_ORDER = "xx", "xy", "xz", "yy", "yz", "zz"


def in_vtk_order(rows: NDArray, components: Sequence[str]) -> NDArray:
    """Reorder columns whose names end as those of a symmetric tensor. Others stay as they are."""
    entries = ["".join(sorted(name.strip().lower()[-2:])) for name in components]
    if sorted(entries) != sorted(VTK_ORDER) or rows.shape[1] != len(entries):
        return rows
    return rows[:, [entries.index(entry) for entry in VTK_ORDER]]


def in_section(rows: NDArray, axes: Sequence[int]) -> NDArray:
    """Rename the axes of six values, so that those of a plane section become x and y."""
    order = [*axes, *(axis for axis in range(3) if axis not in axes)]
    renaming = str.maketrans("".join("xyz"[axis] for axis in order), "xyz")
    return in_vtk_order(rows, [entry.translate(renaming) for entry in VTK_ORDER])


def from_xdmf(name: str, rows: NDArray) -> tuple[NDArray, list[str]]:
    """Read a Tensor6, with a note unless its order is beyond doubt.

    meshio marks any six columns so, and leaves those of a VTK file in their order. A permeability
    is positive in its true order, and seldom in the other.
    """
    reordered = in_vtk_order(rows, XDMF_ORDER)
    fits_xdmf = _are_positive(reordered)
    fits_vtk = _are_positive(rows)
    if fits_xdmf and not fits_vtk:
        return reordered, []
    if fits_vtk and not fits_xdmf:
        return rows, [
            f"its Tensor6 {name!r} was taken in VTK's order, {' '.join(VTK_ORDER)}, as meshio "
            "leaves it: in XDMF's order it is not positive"
        ]
    return reordered, [
        f"its Tensor6 {name!r} was taken in XDMF's order, {' '.join(XDMF_ORDER)}. If meshio "
        "converted it from a VTK file, that is wrong: read that file, or store all nine entries"
    ]


def _are_positive(rows: NDArray) -> bool:
    """Tell whether tensors in VTK's order are all positive semidefinite, where they are given."""
    given = rows[np.isfinite(rows).all(axis=1)]
    eigenvalues = np.linalg.eigvalsh(given[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]])
    return bool((eigenvalues[:, 0] >= -1e-6 * eigenvalues[:, 2]).all())
