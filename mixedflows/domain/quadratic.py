"""Second-order cells, of a mesh file or of bent wall layers, as a P2 displacement: the shifts.

The shifts are a continuous, piecewise quadratic field. A refinement of the straight mesh holds
that field exactly, so no vertex has to move: the curved cells are always the first ones, cut up.
A `RawMesh` lists the shifts by node, and a `Record` holds them as (cells, nodes, d).
"""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.domain.raw import Shifts, distinct

FLAT = 1e-9
"""A facet that bulges by less than this fraction of its diameter is flat."""


def by_cell(shifts: Shifts, cells: NDArray) -> NDArray[np.float64]:
    """Look up the shifts of the nodes of cells, which are given by their vertices."""
    d = cells.shape[1] - 1
    # Only a node whose two ends are both listed can be listed itself, and few are.
    listed = np.isin(cells, shifts.nodes, kind="table")
    rows, nodes = np.nonzero(listed[:, ends(d)].all(axis=2))
    wanted = cells[rows[:, None], ends(d)[nodes]]
    # Number the listed and the wanted nodes together, so that equal pairs get equal numbers.
    pairs = np.concatenate([shifts.nodes, wanted])
    _, numbers = distinct(np.sort(pairs, axis=1))
    values = np.zeros((len(numbers), shifts.values.shape[1]))
    values[numbers[: len(shifts.nodes)]] = shifts.values
    result = np.zeros((len(cells), len(ends(d)), d))
    result[rows, nodes] = values[numbers[len(shifts.nodes) :]]
    return result


def by_node(values: NDArray, cells: NDArray) -> Shifts:
    """Undo `by_cell`."""
    moved = values.any(axis=2)
    rows, positions = np.nonzero(moved)
    nodes = np.sort(cells[rows[:, None], ends(cells.shape[1] - 1)[positions]], axis=1)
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
    moved = values.any(axis=(1, 2))
    result = np.zeros_like(values)
    origin = parents[moved, :1]
    corners = (children[moved] - origin) @ np.linalg.inv(parents[moved, 1:] - origin)
    halves = np.round(2 * corners)  # Each is a vertex of the parent, or a midpoint of two.
    # So a child lies in its parent in one of few ways. Its halves, as digits in base 3, name it.
    d = parents.shape[2]
    names = halves.reshape(-1, d * (d + 1)) @ 3.0 ** np.arange(d * (d + 1))
    _, samples, ways = np.unique(names, return_index=True, return_inverse=True)
    nodes = halves[samples][:, ends(d)].mean(axis=2) / 2
    result[moved] = at(np.eye(len(ends(d))), nodes)[ways] @ values[moved]
    return result


def pinned(values: NDArray, vertices: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Take away the shifts of the flagged vertices of cells, and keep the bulges of the edges."""
    d = values.shape[2]
    return values - (values[:, : d + 1] * vertices[..., None])[:, ends(d)].mean(axis=2)


def curved_facets(mesh: Mesh, values: NDArray) -> NDArray[np.bool_]:
    """Flag the local facets that the shifts leave in no plane."""
    d = mesh.topology.dim
    cells = np.flatnonzero(values.any(axis=(1, 2)))
    corners = geometry.corners(mesh, d, cells)
    pairs = ends(d)
    nodes = (corners - corners[:, :1])[:, pairs].mean(axis=2) + values[cells]
    flags = np.zeros(geometry.local(mesh, d - 1), dtype=bool)
    for i, facets in enumerate(geometry.cell_facets(mesh)[cells].T):
        own = nodes[:, (pairs != i).all(axis=1)]  # Facet i has the nodes away from vertex i.
        normals = geometry.area_vectors(own[:, :d])
        heights = np.abs((own - own[:, :1]) @ normals[..., None]).max(axis=(1, 2))
        least = FLAT * geometry.diameters(own[:, :d]) * np.linalg.norm(normals, axis=1)
        flags[facets[heights > least]] = True
    return flags


def _cell(d: int) -> basix.CellType:
    return (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[d - 1]


def ends(d: int) -> NDArray[np.intp]:
    """List the nodes of a cell in Basix's order, each as the two vertices that it lies between."""
    return np.array([*((i, i) for i in range(d + 1)), *basix.topology(_cell(d))[1]])
