"""This rank's part of the virtual element space, and its link to DOLFINx functions."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr
from mixedflows.polygons.triangulation import Triangulation
from mixedflows.schemes.vem.local import LocalSpace, cell_rule, dimension

type Batched = Sequence[NDArray]
"""One array for each batch of cells, whose first axis runs over the cells."""


class Spaces:
    """The local spaces of the owned polygons, in batches, and the numbering of their unknowns.

    A vector holds the unknowns inside this rank's cells, and then those of the edges that it owns.

    Attributes:
        batches: The local spaces.
        cells: The cells' numbers among the owned polygons.
        edges: Their edges' numbers among all ranks, where each rank owns a range.
        edge_map: The edges that this rank owns, and the others of its cells.
        cell_size: The number of unknowns inside a cell.
        edge_size: The number on an edge.
        first_edge_dof: Where the unknowns of the edges begin in a vector.
        size: The length of a vector.
    """

    def __init__(self, cut: Triangulation, degree: int) -> None:
        self.cut = cut
        self.degree = degree
        self.mesh = cut.domain.mesh
        self.cell_size = 3 * dimension(degree)
        self.edge_size = 2 * (degree + 1)
        polygons = cut.polygons
        owned = np.flatnonzero(cut.owned)
        self.edge_map, global_edge, self._local_edge = _number_edges(cut)
        self.first_edge_dof = len(owned) * self.cell_size
        self.size = self.first_edge_dof + self.edge_map.size_local * self.edge_size

        self._parent = cut.parent[: geometry.owned(self.mesh, 2)]
        # Sorted by polygon, the n - 2 triangles of each stand in a row.
        by_parent = np.argsort(self._parent, stable=True)
        first_triangle = np.searchsorted(self._parent[by_parent], owned)
        corners = geometry.corners(self.mesh, 2, slice(None))
        self.batches = []
        self.cells = []
        self.edges = []
        self._half_edges = []
        self._triangles = []
        self._dofs = []
        for numbers, half_edges in polygons.batches(cut.owned):
            cells = np.searchsorted(owned, numbers)
            triangles = by_parent[first_triangle[cells, None] + np.arange(half_edges.shape[1] - 2)]
            vertices = polygons.points[polygons.vertices[half_edges]]
            forward = polygons.twin[half_edges] >= half_edges
            self.batches.append(LocalSpace(vertices, forward, corners[triangles], degree))
            inner = cells[:, None] * self.cell_size + np.arange(self.cell_size)
            self._dofs.append(
                np.hstack([inner, self.edge_dofs(half_edges).reshape(len(cells), -1)])
            )
            self.cells.append(cells)
            self.edges.append(global_edge[half_edges])
            self._half_edges.append(half_edges)
            self._triangles.append(triangles)
        self._tables: dict[int, Batched] = {}

    def __iter__(self) -> Iterator[LocalSpace]:
        return iter(self.batches)

    # Vectors of unknowns.

    def edge_dofs(self, half_edges: NDArray) -> NDArray[np.int64]:
        """Return the places in a vector of the unknowns on some half-edges, along a new axis."""
        first = self.first_edge_dof + self._local_edge[half_edges] * self.edge_size
        return first[..., None] + np.arange(self.edge_size)

    def local(self, vector: NDArray) -> Batched:
        """Pick each cell's unknowns out of a vector. Collective."""
        edges = la.vector(self.edge_map, self.edge_size)
        edges.array[: self.size - self.first_edge_dof] = vector[self.first_edge_dof :]
        edges.scatter_forward()
        ghosted = np.concatenate([vector[: self.first_edge_dof], edges.array])
        return [ghosted[dofs] for dofs in self._dofs]

    def assemble(self, parts: Iterable[NDArray]) -> NDArray[np.float64]:
        """Sum the cells' contributions into a vector. Collective."""
        edges = la.vector(self.edge_map, self.edge_size)
        ghosted = np.zeros(self.first_edge_dof + len(edges.array))
        for dofs, part in zip(self._dofs, parts, strict=True):
            np.add.at(ghosted, dofs.ravel(), part.ravel())
        edges.array[:] = ghosted[self.first_edge_dof :]
        edges.scatter_reverse(la.InsertMode.add)
        ghosted[self.first_edge_dof :] = edges.array
        return ghosted[: self.size]

    def sum_triangles(self, values: NDArray) -> NDArray[np.float64]:
        """Sum one number an owned triangle over each owned polygon."""
        return np.bincount(self._parent, values, len(self.cut.owner))[self.cut.owned]

    # Polynomials, shaped (cells, components, coefficients), and functions on the triangles.

    def fill(self, function: fem.Function, polynomials: Iterable[NDArray]) -> fem.Function:
        """Set a discontinuous function to polynomials of at most its degree. Collective."""
        space = function.function_space
        values = function.x.array.reshape(-1, space.dofmap.bs)
        for nodes, table, polynomial in zip(*self._nodes(space), polynomials, strict=True):
            rows = polynomial.reshape(len(nodes), space.dofmap.bs, -1)
            values[nodes] = table[..., : rows.shape[2]] @ rows.mT
        function.x.scatter_forward()
        return function

    def project(self, value: Expr, dx: ufl.Measure) -> Batched:
        """Project a vector on P_k in each polygon. Collective."""
        space = forms.dg_space(self.mesh, self.degree, value.ufl_shape)
        [moments] = forms.assemble(self.mesh, [ufl.inner(value, ufl.TestFunction(space)) * dx])
        moments = moments.reshape(-1, space.dofmap.bs)
        return [
            moments[nodes].mT @ table / batch.area[:, None, None]
            for batch, nodes, table in zip(self, *self._nodes(space), strict=True)
        ]

    def compile(self, value: Expr) -> fem.Expression:
        """Prepare an expression for `sample`. Collective."""
        return jit.compile_expression(self.mesh, value, cell_rule(self.degree)[0])

    def sample(self, expression: fem.Expression) -> Batched:
        """Evaluate at the quadrature points, shaped (cells, components, points)."""
        values = expression.eval(self.mesh, np.arange(len(self._parent), dtype=np.int32))
        return [
            values[triangles].reshape(*batch.weights.shape, -1).mT
            for batch, triangles in zip(self, self._triangles, strict=True)
        ]

    def with_fluxes(self, fluxes: Iterable[NDArray], shape: tuple[int, ...]) -> fem.Function:
        """Make a field with given outward fluxes, shaped (cells, edges, rows), through the edges.

        It is a Raviart-Thomas function with no flux between the triangles of a polygon.
        """
        count = len(self.cut.polygons.vertices)
        rows = int(np.prod(shape[:-1]))
        by_half_edge = np.zeros((count + 1, rows))  # The last row is for the facets inside.
        for half_edges, flux in zip(self._half_edges, fluxes, strict=True):
            by_half_edge[half_edges] = flux
        owned = slice(len(self._parent))
        x = geometry.corners(self.mesh, 2, owned)
        # The lowest Raviart-Thomas functions, (x - vertex) / (2 area), at the three vertices.
        shapes = (x[:, :, None] - x[:, None]) / (2 * geometry.volumes(x)[:, None, None, None])
        values = by_half_edge[self.cut.half_edges[owned]].mT[:, None] @ shapes
        return forms.from_cell_values(forms.dg_space(self.mesh, 1, shape), values)

    def _nodes(self, space: fem.FunctionSpace) -> tuple[Batched, Batched]:
        """Return a discontinuous space's nodes in each polygon, and the basis at them."""
        degree = space.ufl_element().degree
        points = space.element.interpolation_points
        if degree not in self._tables:
            self._tables[degree] = [b.basis_at(points)[..., : dimension(degree)] for b in self]
        dofmap = space.dofmap.list
        nodes = [dofmap[triangles].reshape(len(triangles), -1) for triangles in self._triangles]
        return nodes, self._tables[degree]


def _number_edges(cut: Triangulation) -> tuple[IndexMap, NDArray, NDArray]:
    """Give each edge to the rank of its first cell.

    Returns:
        The edges' layout, and for each half-edge the global and the local number of its edge.
    """
    polygons = cut.polygons
    comm = cut.domain.comm
    owner = cut.owner[polygons.cell[polygons.leading]]
    # Number the edges by owner. The argsort of a permutation is its inverse.
    order = np.argsort(owner, stable=True)
    number = np.argsort(order, stable=True)[polygons.edge]
    owner = owner[order]
    first, stop = np.searchsorted(owner, [comm.rank, comm.rank + 1])
    foreign = owner[number] != comm.rank
    ghosts = np.unique(number[foreign & cut.owned[polygons.cell]])
    local = np.where(foreign, stop + np.searchsorted(ghosts, number), number) - first
    return IndexMap(comm, stop - first, ghosts, owner[ghosts], tag=1), number, local
