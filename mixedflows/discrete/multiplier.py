"""A continuous Lagrange multiplier on a surface, after Babuška and Gatica (2003).

The discrete inf-sup condition fails on the flow's own mesh, so its mesh is twice as coarse. It is
assembled as a discontinuous function on the fine facets, and confined to the span of the macro
mesh's Lagrange functions.
"""

from collections.abc import Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mixedflows.discrete.macro import RedRefinement
from mixedflows.domain import geometry
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr


class CoarseMultiplier:
    """A multiplier of some degree on some facets of a split domain.

    The macro nodes of the surface are known to every rank.

    Args:
        split: The macro domain and the fine one.
        facets: The owned fine facets that make up the surface.
        degree: The multiplier's degree.
        given: Values that it takes where the surface touches other facets: for each, those facets
            as (cell, local facet) rows and an expression.

    Attributes:
        function: The multiplier, which holds the given values.
        entity_map: That of its submesh.
        basis: Spans the functions that it may change by.
        dofs: The number of free macro nodes.
    """

    def __init__(
        self,
        split: RedRefinement,
        facets: NDArray,
        degree: int,
        given: Sequence[tuple[NDArray, Expr]] = (),
    ) -> None:
        self._split = split
        self._degree = degree
        self._mesh = split.refined.mesh
        comm = self._mesh.comm
        d = split.refined.dim
        surface, self.entity_map, *_ = create_submesh(self._mesh, d - 1, facets)
        space = forms.dg_space(surface, degree)
        self.function = fem.Function(space, name="multiplier")

        dofs = space.dofmap.list
        in_order = self.entity_map.sub_topology_to_topology(
            np.arange(len(dofs), dtype=np.int32), False
        )
        cells = geometry.facet_cells(self._mesh, in_order)[:, 0]
        values, nodes = self._tabulate(cells, space.tabulate_dof_coordinates()[dofs][..., :d])
        # The nonzero entries of the prolongation from the macro nodes to the fine dofs.
        facet, point, node = np.nonzero(np.abs(values) > 1e-8)
        known, known_values = self._given_nodes(given)

        # Number the nodes by sorting their names, which gives every rank the same numbers.
        on_surface = np.concatenate(comm.allgather(np.unique(nodes[facet, node], axis=0)))
        listed = np.concatenate([known, nodes[facet, node], on_surface])
        _, numbers = np.unique(listed, axis=0, return_inverse=True)
        fixed, columns, present = np.split(numbers.ravel(), np.cumsum([len(known), len(facet)]))
        shape = len(self.function.x.array), numbers.max() + 1
        prolongation = csr_array(
            (values[facet, point, node], (dofs[facet, point], columns)), shape=shape
        )

        at_nodes = np.zeros(shape[1])
        at_nodes[fixed] = known_values
        self.function.x.array[:] = prolongation @ at_nodes
        self.basis = prolongation[:, np.setdiff1d(present, fixed)]
        self.dofs = self.basis.shape[1]

    def gradient(self) -> fem.Function:
        """Return the gradient along the surface.

        It is interpolated first: `grad` of a function on facets is wrong in the cells' own forms.
        """
        surface = self.function.function_space.mesh
        space = forms.dg_space(surface, self._degree - 1, (surface.geometry.dim,))
        return forms.interpolate(space, ufl.grad(self.function))

    def _tabulate(self, cells: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        """Evaluate macro basis functions at points, shaped (cells, points, d), of fine cells.

        Returns:
            The values, shaped (cells, points, functions), and for each cell and function its node,
            named by the sorted macro vertices whose mean it is.
        """
        variant = basix.LagrangeVariant.equispaced
        cell = self._mesh.basix_cell()
        element = basix.create_element(basix.ElementFamily.P, cell, self._degree, variant)
        corners, vertices = self._split.macro_cells(cells)
        reference = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
        values = element.tabulate(0, reference.reshape(-1, points.shape[2]))
        # A node's barycentric coordinates, times the degree, say how often each vertex counts.
        counts = np.rint(
            self._degree * np.column_stack([1 - element.points.sum(1), element.points])
        )
        members = np.array([np.repeat(np.arange(len(c)), c.astype(int)) for c in counts])
        return values.reshape(*points.shape[:2], element.dim), np.sort(vertices[:, members], axis=2)

    def _given_nodes(self, given: Sequence[tuple[NDArray, Expr]]) -> tuple[NDArray, NDArray]:
        """Gather the macro nodes on the facets with given values, and the values there."""
        found = [(np.zeros((0, self._degree), dtype=np.int64), np.zeros(0))]
        facet = basix.cell.subentity_types(self._mesh.basix_cell())[-2][0]
        lattice = basix.create_lattice(facet, self._degree, basix.LatticeType.equispaced, True)
        for sides, value in given:
            both = ufl.as_vector([value, *ufl.SpatialCoordinate(self._mesh)])
            samples = jit.compile_expression(self._mesh, both, lattice).eval(self._mesh, sides)
            values, nodes = self._tabulate(sides[:, 0], samples[..., 1:])
            # At a macro node, one basis function is one and the others are zero.
            at_node = np.isclose(values, 1) & np.isclose(np.abs(values).sum(2, keepdims=True), 1)
            side, point, node = np.nonzero(at_node)
            found += self._mesh.comm.allgather((nodes[side, node], samples[side, point, 0]))
        nodes, values = map(np.concatenate, zip(*found, strict=True))
        return nodes, values
