"""Fields on the nodes of VTK's Lagrange cells, which are equispaced."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import ClassVar, override

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy import sparse

from mixedflows.domain import geometry
from mixedflows.fem import forms, spaces

CELLS_AT_ONCE = 2**16
"""How many cells are worked on at a time, which bounds the memory."""


class LagrangeNodes:
    """Each cell's own nodes, of a degree that holds both some fields and the cells' shapes.

    The nodes that a rank owns are numbered before its others.

    Attributes:
        mesh: The mesh.
        fields: The fields that are written.
        degree: The degree of the cells that are written.
        reference: Where their nodes lie in the reference cell.
        num_cells: How many cells this rank owns.
    """

    _family: ClassVar[str] = "DG"

    def __init__(self, mesh: Mesh, fields: Mapping[str, fem.Function]) -> None:
        self.mesh = mesh
        self.fields = fields
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        degrees = (f.ufl_element().embedded_superdegree for f in fields.values())
        self.degree = max(self._geometry.degree, *degrees)
        self.reference = self._element().basix_element.points
        self.num_cells = geometry.owned(mesh, mesh.topology.dim)

    @cached_property
    def numbers(self) -> NDArray:
        """The nodes of each local cell."""
        count = geometry.local(self.mesh, self.mesh.topology.dim)
        return np.arange(count * len(self.reference)).reshape(count, len(self.reference))

    @property
    def num_owned(self) -> int:
        """How many nodes this rank owns."""
        return self.num_cells * len(self.reference)

    def to_global(self, nodes: NDArray) -> NDArray[np.int64]:
        """Number nodes of owned cells over all ranks, in the order of their owners. Collective."""
        return nodes + (self.mesh.comm.exscan(self.num_owned) or 0)

    def points(self) -> NDArray[np.float64]:
        """Return the coordinates of the local nodes, shaped (nodes, 3)."""
        table = self._geometry.tabulate(0, self.reference)[0, :, :, 0]
        points = np.empty((3, self.numbers.max(initial=-1) + 1))
        for cells in _portions(len(self.numbers)):
            for coordinate, given in zip(points, self.mesh.geometry.x.T, strict=True):
                x = given[self.mesh.geometry.dofmaps[0][cells]]
                # Offsets from the first vertex keep the digits of cells far from the origin.
                coordinate[self.numbers[cells]] = x[:, :1] + (x - x[:, :1]) @ table.T
        return points.T

    def values(self, name: str) -> NDArray[np.float64]:
        """Evaluate a field as (local nodes, components), with 3 rows and columns. Collective."""
        shape = self.fields[name].ufl_shape
        values = self._evaluate(self.fields[name]).reshape(-1, *shape)
        if any(n < 3 for n in shape):
            values = np.pad(values, [(0, 0), *((0, max(3 - n, 0)) for n in shape)])
        return values.reshape(len(values), int(np.prod(values.shape[1:])))

    def function(self, name: str) -> fem.Function:
        """Return `values` as a function whose coefficients they are. Collective."""
        values = self.values(name)
        shape = tuple(max(n, 3) for n in self.fields[name].ufl_shape)
        space = spaces.function_space(self.mesh, self._element(shape))
        result = spaces.function(space, name)
        coefficients = result.x.array.reshape(-1, space.dofmap.bs)
        for cells in _portions(len(self.numbers)):
            coefficients[space.dofmap.list[cells]] = values[self.numbers[cells]]
        return result

    def cells(self) -> NDArray:
        """List the nodes of the owned cells as VTK does, each turned to a positive volume."""
        from_vtk = cell_perm_vtk(self.mesh.topology.cell_type, len(self.reference))
        return self.oriented(np.argsort(from_vtk))

    def oriented(self, pattern: NDArray) -> NDArray:
        """Pick nodes of each owned cell by a pattern, mirrored where the cell is left-handed."""
        d = self.mesh.topology.dim
        # Swapping two reference coordinates permutes the nodes, and reverses the orientation.
        mirrored = self.reference[:, [1, 0, *range(2, d)]]
        mirror = np.abs(mirrored[:, None] - self.reference).sum(axis=2).argmin(axis=1)
        picked = self.numbers[: self.num_cells, pattern]
        for cells in _portions(self.num_cells):
            negative = geometry.signed_volumes(geometry.corners(self.mesh, d, cells)) < 0
            picked[cells][negative] = self.numbers[cells][negative][:, mirror[pattern]]
        return picked

    def _element(
        self, shape: tuple[int, ...] = (), family: str | None = None
    ) -> basix.ufl._ElementBase:
        variant = basix.LagrangeVariant.equispaced
        cell = self.mesh.basix_cell()
        return basix.ufl.element(
            family or self._family, cell, self.degree, variant, shape=shape or None
        )

    def _evaluate(self, field: fem.Function) -> NDArray[np.float64]:
        return forms.cell_values(self._broken(field))

    def _broken(self, field: fem.Function) -> fem.Function:
        """Interpolate a field at each cell's own nodes."""
        space = spaces.function_space(self.mesh, self._element(field.ufl_shape, "DG"))
        return forms.interpolate(space, field)


class SharedNodes(LagrangeNodes):
    """Nodes that neighbouring cells share. A field that jumps takes the mean of the cells there."""

    _family = "P"

    @cached_property
    def _dofmap(self) -> fem.DofMap:
        """Number the nodes as a field of their degree does, which saves building a dofmap."""
        for field in self.fields.values():
            if is_continuous(field) and field.ufl_element().degree == self.degree:
                return field.function_space.dofmap
        return spaces.function_space(self.mesh, self._element()).dofmap

    @cached_property
    @override
    def numbers(self) -> NDArray:
        return self._dofmap.list

    @property
    @override
    def num_owned(self) -> int:
        return self._dofmap.index_map.size_local

    @override
    def to_global(self, nodes: NDArray) -> NDArray[np.int64]:
        return self._dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)

    @override
    def _evaluate(self, field: fem.Function) -> NDArray[np.float64]:
        field = field if _is_lagrange(field) else self._broken(field)
        dofmap = field.function_space.dofmap
        coefficients = field.x.array.reshape(-1, dofmap.bs)
        table = field.function_space.element.basix_element.tabulate(0, self.reference)[0, :, :, 0]
        nodes, dofs = np.nonzero(np.abs(table) > 1e-14)
        total = la.vector(self._dofmap.index_map, dofmap.bs)
        sums = total.array.reshape(-1, dofmap.bs)
        for cells in _portions(self.num_cells):
            # The matrix from coefficients to nodes. It sums the entries that several cells give.
            rows = self.numbers[cells][:, nodes].ravel()
            columns = dofmap.list[cells][:, dofs].ravel()
            weights = np.tile(table[nodes, dofs], len(rows) // len(nodes))
            first = rows.min()
            shape = rows.max() + 1 - first, len(coefficients)
            matrix = sparse.coo_array((weights, (rows - first, columns)), shape)
            sums[first : first + shape[0]] += matrix @ coefficients
        total.scatter_reverse(la.InsertMode.add)
        total.scatter_forward()
        return sums / self._valence[:, None]

    @cached_property
    def _valence(self) -> NDArray[np.float64]:
        """How many cells meet at each node."""
        total = la.vector(self._dofmap.index_map)
        total.array[:] = np.bincount(self.numbers[: self.num_cells].ravel(), None, len(total.array))
        total.scatter_reverse(la.InsertMode.add)
        total.scatter_forward()
        return total.array


def is_continuous(field: fem.Function) -> bool:
    """Tell whether a field is in a continuous Lagrange space."""
    return _is_lagrange(field) and not field.ufl_element().discontinuous


def _is_lagrange(field: fem.Function) -> bool:
    """Tell whether a field has a coefficient for each component and each scalar polynomial."""
    space = field.function_space
    polynomials = space.ufl_element().element_family == basix.ElementFamily.P
    plain = space.dofmap.bs == space.value_size and not space.element.needs_dof_transformations
    return polynomials and plain and space.ufl_element().map_type == basix.MapType.identity


def _portions(count: int) -> Iterator[slice]:
    """Cut a range of cells into those that are worked on together."""
    return (slice(i, min(i + CELLS_AT_ONCE, count)) for i in range(0, count, CELLS_AT_ONCE))
