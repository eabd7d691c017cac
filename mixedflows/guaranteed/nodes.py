"""Values at the nodes that cells share, and boundary values at points of the cells' facets."""

import basix
import numpy as np
import ufl
from dolfinx import la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.domain.mapping import barycentric
from mixedflows.fem import jit
from mixedflows.fem.forms import Expr


class NodeSums:
    """Things that cells share, such as Lagrange nodes or edges. All methods are collective.

    Args:
        index_map: Their layout among the ranks.
        numbers: Those of each owned cell.
    """

    def __init__(self, index_map: IndexMap, numbers: NDArray) -> None:
        self.numbers = numbers
        self._vector = la.vector(index_map)

    def sum(self, values: NDArray, numbers: NDArray | None = None) -> NDArray:
        """Add up values at each local node, over all ranks.

        Args:
            values: Shaped as `numbers`, with further axes for components.
            numbers: The nodes that they belong to. Default: those of the owned cells.
        """
        numbers = self.numbers if numbers is None else numbers
        vector = self._vector
        shape = values.shape[numbers.ndim :]
        sums = np.empty((len(vector.array), *shape))
        for component in np.ndindex(shape):
            weights = values[..., *component].ravel()
            vector.array[:] = np.bincount(numbers.ravel(), weights, len(sums))
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
            sums[:, *component] = vector.array
        return sums

    def mean(self, values: NDArray, weights: NDArray, numbers: NDArray | None = None) -> NDArray:
        """Average vectors likewise, with weights. A node that gets none has zero."""
        sums = self.sum(weights, numbers)
        return self.sum(weights[..., None] * values, numbers) / np.where(sums, sums, 1)[:, None]


def facet_quadrature(cell: basix.CellType, degree: int) -> tuple[NDArray, NDArray]:
    """Return points on each facet of the reference cell, and their weights, which sum to one."""
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], degree)
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[-2])]
    return barycentric(points) @ corners, weights / weights.sum()


def on_sides(s: Scheme, value: Expr, sides: NDArray, points: NDArray) -> NDArray:
    """Evaluate a boundary value, which may hold the normal, on some facets. Collective.

    Args:
        s: The scheme.
        value: The expression.
        sides: The facets, as (cell, local facet) rows.
        points: Points on each facet of the reference cell, shaped (facets, points, d).

    Returns:
        The values, shaped (sides, points, components...).
    """
    d = s.dim
    found = np.empty((len(sides), points.shape[1], *value.ufl_shape))
    normal = s.data.from_cells(np.zeros((0, d)))
    expression = jit.compile_expression(
        s.mesh, ufl.replace(value, {s.n: normal}), points.reshape(-1, d)
    )
    # A cell has one normal at a time, so the sides go by their local number.
    for facet in np.unique(sides[:, 1]):
        chosen = sides[:, 1] == facet
        cells = sides[chosen, 0]
        areas = geometry.outward_area_vectors(
            s.mesh, geometry.cell_facets(s.mesh)[cells, facet], cells
        )
        dofs = normal.function_space.dofmap.list[cells, 0]
        normal.x.array.reshape(-1, d)[dofs] = areas / np.linalg.norm(areas, axis=1, keepdims=True)
        values = expression.eval(s.mesh, cells)
        found[chosen] = values.reshape(len(cells), d + 1, *found.shape[1:])[:, facet]
    return found


def in_cells(s: Scheme, value: Expr, points: NDArray) -> NDArray:
    """Evaluate at reference points of each owned cell: (cells, points, components...)."""
    cells = np.arange(geometry.owned(s.mesh, s.dim), dtype=np.int32)
    values = jit.compile_expression(s.mesh, value, points).eval(s.mesh, cells)
    return values.reshape(len(cells), len(points), *value.ufl_shape)
