"""Whether a function means on UFL's x what it means on numbers.

Much NumPy code happens to run on UFL's x, with another meaning: there `x[0] == 0` is plainly False.
The expression is evaluated here with NumPy, so the comparison compiles nothing.
"""

import warnings
from collections.abc import Callable

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.data.formula import Formula
from mixedflows.data.functions import stack
from mixedflows.domain.geometry import describe
from mixedflows.domain.mapping import push_forward
from mixedflows.exceptions import InputError
from mixedflows.runtime.parallel import together

LEAST_DIFFERENCE = 1e-12
"""Two readings agree if they differ by less than this fraction of the largest value."""

SINGLE_POINTS = 64
"""At how many points a function is tried that takes only one at a time."""


def disagreement(
    mesh: Mesh, where: NDArray, name: str, function: Callable, formula: Formula
) -> str | None:
    """Name a midpoint where a function gives other numbers than UFL does, if any. Collective.

    Args:
        mesh: The mesh of the expression.
        where: The cells, or the (cell, local facet) rows, on which the function is needed.
        name: What messages call the datum.
        function: The user's function.
        formula: What it gave on UFL's x.

    Raises:
        InputError: Neither reading can be trusted, since the function mixes its points.
    """
    with together(mesh.comm):
        found = _compare(name, function, formula, mesh, where)
    return next(filter(None, mesh.comm.allgather(found)), None)


def _midpoints(mesh: Mesh, where: NDArray) -> NDArray[np.float64]:
    cell = mesh.basix_cell()
    d = mesh.topology.dim
    vertices = basix.geometry(cell)
    if where.ndim == 1:
        return push_forward(mesh, where, vertices.mean(axis=0, keepdims=True))[:, 0, :d]
    nodes = vertices[np.array(basix.topology(cell)[d - 1])].mean(axis=1)
    return push_forward(mesh, where[:, 0], nodes)[np.arange(len(where)), where[:, 1], :d]


def _compare(
    name: str, function: Callable, formula: Formula, mesh: Mesh, where: NDArray
) -> str | None:
    shape = formula.shape
    found = None
    # A few points come first, since UFL is slow to refuse a long array.
    if len(where) and _call(function, _midpoints(mesh, where[:5]).T, shape) is not None:
        points = _midpoints(mesh, where)
        found = _call(function, points.T, shape)
    if found is None:
        points = _midpoints(mesh, where[:: len(where) // SINGLE_POINTS + 1])
        found = _one_by_one(function, points, shape)
    if found is None:
        return None
    expected = formula(points.T)
    bad = np.flatnonzero(_differ(found, expected))[:1]
    if not bad.size:
        return None
    place = describe(points[bad[0]])
    alone = _one_by_one(function, points[bad], shape)
    if alone is None or _differ(alone, expected[..., bad]).any():
        return f"it gives other values there than on numbers, as at {place}"
    if (found == found[..., :1]).all():  # As np.sum of a list of terms, which is meant for UFL.
        return None
    raise InputError(
        f"the function given for {name} has a value at {place} that depends on the other points "
        "of the call, as from np.max(x[0]); it must treat each point by itself"
    )


def _one_by_one(function: Callable, points: NDArray, shape: tuple[int, ...]) -> NDArray | None:
    values = []
    for point in points:
        if (value := _call(function, point, shape)) is None:
            return None
        values.append(value)
    return np.concatenate(values, axis=-1) if values else None


def _call(function: Callable, x: NDArray, shape: tuple[int, ...]) -> NDArray | None:
    """Return a function's values with the points last, or None if it gives no such numbers."""
    try:
        with warnings.catch_warnings(action="ignore"):
            value = function(x.copy())
            if x.ndim == 1 and isinstance(value, np.ndarray):
                value = value[..., None]
            values = stack(value, x[0].size)
    except Exception:
        return None
    return values if values.shape[:-1] == shape else None


def _differ(found: NDArray, expected: NDArray) -> NDArray[np.bool_]:
    """Flag the points at which any component differs."""
    scale = np.abs(found[np.isfinite(found)]).max(initial=0)
    close = np.isclose(found, expected, rtol=0, atol=LEAST_DIFFERENCE * scale, equal_nan=True)
    return ~close.reshape(-1, close.shape[-1]).all(axis=0)
