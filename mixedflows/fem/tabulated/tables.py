"""Basis functions and geometry at the quadrature points of the reference cell.

A rule for the sides of a cell covers all of them at once. Values at points are arrays of the shape
(sides, points, cells), with one "side" for a rule inside the cell, and with a length of one along
each axis that they do not vary on.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh
from ffcx.ir.elementtables import permute_quadrature_interval, permute_quadrature_triangle
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import geometry
from mixedflows.fem.dense import index_type
from mixedflows.fem.tabulated.graph import UnsupportedError

NEGLIGIBLE = 1e-13
"""Entries of a table that are this small, beside its largest, are zeros with round-off."""


@dataclass(frozen=True)
class Rule:
    """Basix's default quadrature, inside a cell, or on each of its sides or on one."""

    cell: basix.CellType
    degree: int
    on_sides: bool
    side: int | None = None

    def select(self, by_side: NDArray) -> NDArray:
        """Keep, of an array with a row for each of the cell's sides, the rule's own."""
        return by_side if self.side is None else by_side[self.side, None]

    @cached_property
    def own(self) -> tuple[NDArray, NDArray]:
        """The points and the weights on the reference cell or facet."""
        facet = basix.cell.subentity_types(self.cell)[-2][0]
        points, weights = basix.make_quadrature(facet if self.on_sides else self.cell, self.degree)
        return np.asarray(points), np.asarray(weights)

    @cached_property
    def points(self) -> NDArray[np.float64]:
        """The points in the cell's coordinates, shaped (sides, points, d)."""
        if not self.on_sides:
            return self.own[0][None]
        corners = self.select(np.asarray(basix.geometry(self.cell))[basix.topology(self.cell)[-2]])
        return corners[:, :1] + self.own[0] @ (corners[:, 1:] - corners[:, :1])


def _edges(cell: basix.CellType) -> NDArray[np.float64]:
    """Return the weights of the vertices in each edge's vector, as FFCx orients it."""
    first, second = np.transpose(basix.topology(cell)[1])
    vertices = np.eye(len(basix.geometry(cell)))
    return vertices[first] - vertices[second]


def _by_side(quantity: Callable[[basix.CellType], Any]) -> Callable[[Rule], NDArray]:
    return lambda rule: rule.select(quantity(rule.cell))[:, None]


REFERENCE: dict[str, Callable[[Rule], Any]] = {
    "CellCoordinate": lambda rule: rule.points,
    "CellFacetJacobian": _by_side(basix.cell.facet_jacobians),
    "ReferenceNormal": _by_side(basix.cell.facet_outward_normals),
    "ReferenceCellVolume": lambda rule: [[basix.cell.volume(rule.cell)]],
    "ReferenceFacetVolume": _by_side(basix.cell.facet_reference_volumes),
}
"""UFL's quantities of the reference cell, shaped (sides, points, *their own shape)."""

VERTICES: dict[str, Callable[[basix.CellType], NDArray]] = {
    "CellVertices": lambda cell: np.eye(len(basix.geometry(cell))),
    "CellEdgeVectors": _edges,
}
"""Its quantities that are combinations of a cell's vertices: their weights, by row."""


@cache
def table(element: Any, rule: Rule, component: int, axes: tuple[int, ...]) -> tuple[slice, NDArray]:
    """Tabulate a derivative of one component of an element's basis.

    Returns:
        The dofs of a cell, in the order of `CellDofs`, that have this component, and their values,
        shaped (sides, points, dofs).
    """
    blocked = element.block_size > 1
    if element.is_quadrature:  # Its dofs are the values at the rule's own points.
        count = rule.points.shape[1]
        return slice(component * count, (component + 1) * count), np.eye(count)[None]
    inner = element.basix_element
    on_facet = inner.cell_type != rule.cell
    points = rule.own[0][None] if on_facet else rule.points
    values = inner.tabulate(sum(axes), np.concatenate(points))[basix.index(*axes)]
    values = values[..., 0 if blocked else component].reshape(*points.shape[:2], -1)
    values = _cleaned(values)
    if sum(axes) == inner.embedded_superdegree:  # Such a derivative is constant.
        values = values[:, :1]
    if on_facet:  # Each side has dofs of its own, which vanish on the others.
        values = np.kron(rule.select(np.eye(rule.points.shape[2] + 1))[:, None], values)
    first = blocked * component * values.shape[2]
    return slice(first, first + values.shape[2]), np.ascontiguousarray(values)


def _cleaned(values: NDArray) -> NDArray[np.float64]:
    return np.where(np.abs(values) > NEGLIGIBLE * np.abs(values).max(), values, 0)


class CellDofs:
    """How the dofs of spaces appear in the cells of a mesh. Collective.

    A cell lists them component by component, and those of a space on the facets side by side
    within a component. They are those of the reference basis: DOLFINx's transformations for the
    orientation of edges and facets are applied on the way.

    Attributes:
        owned: The number of cells that this rank owns.
        count: That of the cells that are listed: the owned ones and, if asked for, the ghosts.
    """

    def __init__(self, mesh: Mesh, entity_maps: Sequence[EntityMap], ghosts: bool = False) -> None:
        self.mesh = mesh
        self._entity_maps = entity_maps
        self.dim = mesh.topology.dim
        self.owned = geometry.owned(mesh, self.dim)
        self.count = geometry.local(mesh, self.dim) if ghosts else self.owned
        self._layout = mesh.topology.index_map(self.dim)
        self._gathers: dict[int, tuple[fem.FunctionSpace, sparse.csr_array]] = {}

    @cached_property
    def _oriented(self) -> tuple[NDArray, NDArray, NDArray]:
        """DOLFINx's codes of the at most 24 orientations, a cell that has each, and each cell's."""
        self.mesh.topology.create_entity_permutations()
        return np.unique(self.mesh.topology.get_cell_permutation_info()[: self.count], True, True)

    @property
    def orientations(self) -> NDArray:
        """The number of each cell's orientation."""
        return self._oriented[2]

    def admit(self, space: fem.FunctionSpace) -> None:
        """Get ready for a space, or raise an UnsupportedError. Collective."""
        if space.mesh.topology.index_map(space.mesh.topology.dim) is not self._layout:
            self._facet_map(space.mesh)
        if not self._is_plain(space):
            self.gather(space)

    def dofs(self, space: fem.FunctionSpace) -> NDArray[np.int32]:
        """Return the local dofs of each local cell, negative on a side that the space lacks."""
        nodes = space.dofmap.list
        size = space.dofmap.bs
        if space.mesh.topology.dim != self.dim:
            facets = np.arange(geometry.local(self.mesh, self.dim - 1), dtype=np.int32)
            own = self._facet_map(space.mesh).sub_topology_to_topology(facets, True)
            # A facet that the submesh lacks has the number -1, which picks this added row.
            nodes = np.pad(nodes, ((0, 1), (0, 0)), constant_values=-1)
            nodes = nodes[own[geometry.cell_facets(self.mesh)]]
            nodes = nodes.reshape(len(nodes), nodes.shape[1] * nodes.shape[2])
        if size == 1:
            return nodes
        dofs = size * nodes[:, None] + np.arange(size, dtype=np.int32)[:, None]
        return dofs.reshape(len(nodes), size * nodes.shape[1])

    def transformations(self, space: fem.FunctionSpace) -> NDArray[np.float64]:
        """Return for each orientation the matrix from the reference basis to the space's."""
        infos, examples, _ = self._oriented
        size = space.element.space_dimension
        count = len(infos)
        if space.mesh.topology.dim != self.dim:
            permutations = self.mesh.topology.get_facet_permutations().reshape(-1, self.dim + 1)
            sides = _reorientations(space.ufl_element())[permutations[examples]]
            components = np.eye(space.dofmap.bs)
            each = np.eye(self.dim + 1)
            size *= self.dim + 1
            # Block diagonal: one block for each component (a, b) and side (s, t).
            return np.einsum("ab,st,osij->oasibtj", components, each, sides).reshape(-1, size, size)
        matrices = np.tile(np.eye(size), (count, 1, 1))
        if space.element.needs_dof_transformations and count:
            space.element.T_apply(matrices.reshape(-1), infos, size)
        return np.where(np.abs(matrices) > NEGLIGIBLE, matrices, 0)

    def gather(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """Return the matrix that takes a local vector to the cells' dofs, cell after cell."""
        if (key := id(space)) not in self._gathers:
            dofs = self.dofs(space)[: self.count]
            matrices = self.transformations(space).mT
            # All cells get one sparsity, the union over the orientations. Zeros are dropped later.
            rows, columns = np.nonzero(matrices.any(axis=0))
            lengths = np.tile(np.bincount(rows, minlength=dofs.shape[1]), self.count)
            starts = np.append(np.int32(0), lengths.cumsum(dtype=index_type(int(lengths.sum()))))
            values = matrices[:, rows, columns][self.orientations]
            numbers = dofs[:, columns]
            entries = np.where(numbers < 0, 0, values).ravel(), np.maximum(numbers, 0).ravel()
            size = _size(space)
            self._gathers[key] = space, sparse.csr_array((*entries, starts), (dofs.size, size))
            self._gathers[key][1].eliminate_zeros()
        return self._gathers[key][1]

    def width(self, space: fem.FunctionSpace) -> int:
        """Count a cell's dofs."""
        sides = 1 if space.mesh.topology.dim == self.dim else self.dim + 1
        return sides * space.element.space_dimension

    def values(self, space: fem.FunctionSpace, local: NDArray) -> NDArray[np.float64]:
        """Take a local vector to the cells, as (cells, dofs)."""
        if self._is_plain(space):
            nodes = space.dofmap.list[: self.count]
            values = local.reshape(-1, space.dofmap.bs).take(nodes, axis=0)
            return values.mT.reshape(self.count, self.width(space))
        return (self.gather(space) @ local).reshape(self.count, self.width(space))

    def sum(self, space: fem.FunctionSpace, values: NDArray) -> NDArray[np.float64]:
        """Add the cells' vectors into a local vector."""
        if self._is_plain(space):
            sums = np.bincount(self.dofs(space)[: self.count].ravel(), values.ravel(), _size(space))
            return sums.astype(float, copy=False)  # Without cells, NumPy counts in integers.
        return self.gather(space).T @ values.ravel()

    @cached_property
    def coordinates(self) -> NDArray[np.float64]:
        """Those of the cells' nodes, as the values of a vector in the coordinate element."""
        nodes = self.mesh.geometry.dofmaps[0][: self.count]
        x = self.mesh.geometry.x.take(nodes, axis=0)[..., : self.mesh.geometry.dim]
        return x.mT.reshape(self.count, x.shape[1] * x.shape[2])

    def _is_plain(self, space: fem.FunctionSpace) -> bool:
        """Tell whether a space's basis is the reference basis in every cell."""
        return space.mesh.topology.dim == self.dim and not space.element.needs_dof_transformations

    def _facet_map(self, surface: Mesh) -> EntityMap:
        d = self.dim - 1
        for entity_map in self._entity_maps if surface.topology.dim == d else ():
            layout = surface.topology.index_map(d)
            if entity_map.dim == d and entity_map.sub_topology.index_map(d) is layout:
                return entity_map
        raise UnsupportedError("a function on other cells")


def _size(space: fem.FunctionSpace) -> int:
    layout = space.dofmap.index_map
    return space.dofmap.index_map_bs * (layout.size_local + layout.num_ghosts)


@cache
def _reorientations(element: Any) -> NDArray[np.float64]:
    """Express a facet's basis in that of a cell's side, for each of DOLFINx's permutations."""
    inner = element.basix_element
    points, _ = basix.make_quadrature(inner.cell_type, 2 * inner.degree + 1)
    if inner.cell_type == basix.CellType.interval:
        moved = [permute_quadrature_interval(points, turn) for turn in range(2)]
    else:
        moved = [permute_quadrature_triangle(points, turn % 2, turn // 2) for turn in range(6)]
    own, *seen = (inner.tabulate(0, x)[0, :, :, 0] for x in (points, *moved))
    return _cleaned((np.linalg.pinv(seen) @ own).mT)
