"""The second-order cells of a mesh file, as shifts of the straight cells' points.

The shifts are a continuous, piecewise quadratic field. A refinement of the straight mesh holds
that field exactly, so no vertex has to move: the curved cells are always those of the file, cut up.
A `RawMesh` lists the shifts by node, and a `Record` holds them as (cells, nodes, d).
"""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.raw import Shifts, distinct

FLAT = 1e-9
"""A facet that bulges by less than this share of its diameter is flat."""


def by_cell(shifts: Shifts, cells: NDArray) -> NDArray[np.float64]:
    """Look up the shifts of the nodes of cells, which are given by their vertices."""
    wanted = cells[:, _ends(cells.shape[1] - 1)]
    _, numbers = distinct(np.sort(np.concatenate([shifts.nodes, wanted.reshape(-1, 2)]), axis=1))
    values = np.zeros((len(numbers), shifts.values.shape[1]))
    values[numbers[: len(shifts.nodes)]] = shifts.values
    return values[numbers[len(shifts.nodes) :].reshape(wanted.shape[:2])]


def by_node(values: NDArray, cells: NDArray) -> Shifts:
    """Undo `by_cell`."""
    moved = values.any(axis=2)
    nodes = np.sort(cells[:, _ends(cells.shape[1] - 1)][moved], axis=1)
    first, _ = distinct(nodes)
    return Shifts(nodes[first], values[moved][first])


def at(values: NDArray, reference: NDArray) -> NDArray[np.float64]:
    """Evaluate the cells' shifts at reference points: the same in all cells, or each one's own."""
    d = reference.shape[-1]
    element = basix.create_element(basix.ElementFamily.P, _cell(d), 2)
    table = element.tabulate(0, np.ascontiguousarray(reference.reshape(-1, d)))[0, :, :, 0]
    table[np.abs(table) < 1e-14] = 0
    return table.reshape(*reference.shape[:-1], element.dim) @ values


def restricted(values: NDArray, parents: NDArray, children: NDArray) -> NDArray[np.float64]:
    """Turn the shifts of parents into those of their children, given the corners of both."""
    moved, result = values.any(axis=(1, 2)), np.zeros_like(values)
    origin = parents[moved, :1]
    corners = (children[moved] - origin) @ np.linalg.inv(parents[moved, 1:] - origin)
    corners = np.round(2 * corners) / 2  # Each is a vertex of the parent, or a midpoint of two.
    result[moved] = at(values[moved], corners[:, _ends(parents.shape[2])].mean(axis=2))
    return result


def pinned(values: NDArray, vertices: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Take away the shifts of the flagged vertices of cells, and keep the bulges of the edges."""
    d = values.shape[2]
    return values - (values[:, : d + 1] * vertices[..., None])[:, _ends(d)].mean(axis=2)


def curved_facets(mesh: Mesh, values: NDArray) -> NDArray[np.bool_]:
    """Flag the local facets that the shifts leave in no plane."""
    d, cells = mesh.topology.dim, np.flatnonzero(values.any(axis=(1, 2)))
    corners, ends = geometry.corners(mesh, d, cells), _ends(d)
    nodes = (corners - corners[:, :1])[:, ends].mean(axis=2) + values[cells]
    flags = np.zeros(geometry.local(mesh, d - 1), dtype=bool)
    for i, facets in enumerate(geometry.cell_facets(mesh)[cells].T):
        own = nodes[:, (ends != i).all(axis=1)]
        normals = geometry.area_vectors(own[:, :d])
        heights = np.abs((own - own[:, :1]) @ normals[..., None]).max(axis=(1, 2))
        least = FLAT * geometry.diameters(own[:, :d]) * np.linalg.norm(normals, axis=1)
        flags[facets[heights > least]] = True
    return flags


def _cell(d: int) -> basix.CellType:
    return basix.CellType.triangle if d == 2 else basix.CellType.tetrahedron


def _ends(d: int) -> NDArray[np.intp]:
    """List the nodes of a cell in Basix's order, each as the two vertices that it lies between."""
    return np.array([*((i, i) for i in range(d + 1)), *basix.topology(_cell(d))[1]])
