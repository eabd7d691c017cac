"""Fields on the nodes of VTK's Lagrange cells, which are equispaced."""

from collections.abc import Mapping

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from mixedflows.domain import geometry
from mixedflows.fem import forms


class Nodes:
    """Each cell's own nodes, of a degree that holds both some fields and the cells' shapes.

    Attributes:
        mesh: The mesh.
        degree: The degree of the cells that are written.
        fields: The fields that are written on them.
    """

    def __init__(self, mesh: Mesh, fields: Mapping[str, fem.Function]) -> None:
        self.mesh, self.fields = mesh, fields
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        degrees = (f.ufl_element().embedded_superdegree for f in fields.values())
        self.degree = max(self._geometry.degree, *degrees)
        self._spaces: dict[tuple[int, ...], fem.FunctionSpace] = {}

    def space(self, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
        """Return the discontinuous space on the nodes."""
        if shape not in self._spaces:
            cell, variant = self.mesh.basix_cell(), basix.LagrangeVariant.equispaced
            element = basix.ufl.element("DG", cell, self.degree, variant, shape=shape or None)
            self._spaces[shape] = fem.functionspace(self.mesh, element)
        return self._spaces[shape]

    def points(self) -> NDArray[np.float64]:
        """Map the reference nodes into each local cell; return (cells, nodes, 3)."""
        table = self._geometry.tabulate(0, self.space().element.interpolation_points)[0, :, :, 0]
        x = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]]
        return x[:, :1] + table @ (x - x[:, :1])

    def values(self, name: str) -> NDArray[np.float64]:
        """Evaluate a field as (cells, nodes, components), with 3 rows and columns. Collective."""
        field, d = self.fields[name], self.mesh.geometry.dim
        values = forms.cell_values(forms.interpolate(self.space(field.ufl_shape), field))
        values = values.reshape(*values.shape[:2], *field.ufl_shape)
        return np.pad(values, [(0, 0), (0, 0), *((0, 3 - d) for _ in field.ufl_shape)])

    def order(self, points: NDArray) -> NDArray[np.intp]:
        """List each cell's nodes as VTK does, turning the cell so that its volume is positive."""
        d, reference = self.mesh.topology.dim, self.space().element.interpolation_points
        forward = np.argsort(cell_perm_vtk(self.mesh.topology.cell_type, len(reference)))
        mirrored = reference[:, [1, 0, *range(2, d)]]
        mirror = np.abs(mirrored[:, None] - reference).sum(axis=2).argmin(axis=1)
        negative = geometry.signed_volumes(points[:, : d + 1, :d]) < 0
        return np.where(negative[:, None], mirror[forward], forward)
