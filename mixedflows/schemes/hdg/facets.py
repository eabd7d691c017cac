"""A tangential velocity in P_k on every facet, and the projection of a vector onto facets."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh
from numpy.typing import NDArray
from ufl import dot

from mixedflows.domain import geometry, mapping
from mixedflows.fem import forms
from mixedflows.fem.coordinates import Coordinates, unweighted
from mixedflows.fem.facet_mass import FacetMass, normal_dofs
from mixedflows.fem.forms import Expr


class Facets:
    """The space of tangential vectors on all local facets, with d - 1 components in each's frame.

    Args:
        coordinates: Those of the mesh.
        degree: k.
        on_axis: Flags the local facets that lie on an axis of revolution.

    Attributes:
        space: Those components, in a basis that is orthonormal on the reference facet.
        entity_map: That of its mesh.
        ds: The measure of all sides of all owned cells, each with its own outward normal.
    """

    def __init__(self, coordinates: Coordinates, degree: int, on_axis: NDArray[np.bool_]) -> None:
        mesh = coordinates.mesh
        d = mesh.topology.dim
        numbers = np.arange(geometry.local(mesh, d - 1), dtype=np.int32)
        surface, self.entity_map, *_ = create_submesh(mesh, d - 1, numbers)
        self.mesh = mesh
        self.coordinates = coordinates
        self._on_axis = on_axis
        self._masses: list[FacetMass] = []
        self._n = ufl.FacetNormal(mesh)
        self.space = forms.dg_space(surface, degree, (d - 1,), modal=True)
        self._position = self.entity_map.sub_topology_to_topology(numbers, True)
        # Every pair of an owned cell and one of its d + 1 facets, as rows.
        sides = np.indices((geometry.owned(mesh, d), d + 1), dtype=np.int32).reshape(2, -1).T
        self.ds = coordinates.on_sides(np.ascontiguousarray(sides), 0)

        # A frame made from the normal would change sign between a facet's two cells.
        corners = surface.geometry.x[surface.geometry.dofmaps[0][:, :d], :d]
        frames, _ = np.linalg.qr((corners[:, 1:] - corners[:, :1]).mT)
        self._frame = forms.from_cell_values(forms.dg_space(surface, 0, (d, d - 1)), frames)
        self._curved = mapping.is_curved(mesh)
        if self._curved:  # The chord's frame is laid into the facet. Both cells agree on that.
            self._frame = forms.tangential(self._frame.T, self._n).T

    def vector(self, components: Expr) -> Expr:
        """Return the tangential vector that has some components."""
        return dot(self._frame, components)

    def dofs(self, facets: NDArray) -> NDArray:
        """Return the local dofs on some facets, with each component counted."""
        nodes = self.space.dofmap.list[self._position[facets]]
        size = self.space.dofmap.bs
        return (size * nodes[..., None] + np.arange(size)).ravel()

    def project(
        self, normal_space: fem.FunctionSpace, values: Sequence[tuple[Expr, ufl.Measure]]
    ) -> tuple[fem.Function, fem.Function]:
        """Project vectors, each given on the sides of a measure, and leave all other dofs zero.

        With the weights below both bases are orthonormal, so the loads are the coefficients. Each
        facet keeps its flux, which interpolation would miss.

        Args:
            normal_space: The Raviart-Thomas space that takes the normal components.
            values: The vectors and their measures. A facet that is listed twice gets the sum, or
                round an axis the mean.

        Returns:
            The normal and the tangential part.
        """
        return self.loads(
            normal_space, lambda v, w: sum(dot(g, self.dual(v, w)) * ds for g, ds in values)
        )

    def loads(
        self, normal_space: fem.FunctionSpace, form: Callable[[Expr, Expr], ufl.Form]
    ) -> tuple[fem.Function, fem.Function]:
        """Assemble a form in the tests of both velocities, as the coefficients of two functions.

        Round an axis the bases are not orthonormal, and their mass matrices are inverted.
        """
        tests = ufl.TestFunctions(ufl.MixedFunctionSpace(normal_space, self.space))
        normal = fem.Function(normal_space)
        tangential = fem.Function(self.space)
        normal.x.array[:], tangential.x.array[:] = forms.assemble_blocks(
            self.mesh, form(*tests), [self.entity_map]
        )
        if self.coordinates.revolved:
            self._masses = self._masses or self._weighted_masses(normal_space)
            for function, mass in zip((normal, tangential), self._masses, strict=True):
                function.x.array[:] = mass.solve(function.x.array)
        return normal, tangential

    def _weighted_masses(self, normal_space: fem.FunctionSpace) -> list[FacetMass]:
        """Return the matrices that the weights of `dual` make the identity in the plane."""
        facets = np.flatnonzero(~self._on_axis)
        order = self.space.ufl_element().degree + 1
        ds = self.ds(degree=2 * order + forms.for_curvature(self.mesh))
        scale = forms.side_scale(self.mesh)

        def mass(space: fem.FunctionSpace, dofs: NDArray, density: Callable) -> FacetMass:
            v = ufl.TestFunction(space)

            def product(w: fem.Function) -> NDArray:
                return forms.assemble(self.mesh, [density(w, v) * ds], [self.entity_map])[0]

            return FacetMass(space, dofs, product)

        return [
            mass(
                normal_space,
                normal_dofs(normal_space, facets),
                lambda w, v: scale * dot(w, self._n) * dot(v, self._n),
            ),
            mass(self.space, self.dofs(facets).reshape(-1, order), lambda w, v: dot(w, v) / scale),
        ]

    def projection(self, g: Expr, v: Expr, w: Expr) -> ufl.Form:
        """Return both loads of that projection on all sides, for a vector of degree one."""
        ds = unweighted(self.ds)(degree=self.space.ufl_element().degree + 1)
        return dot(g, self.dual(v, w)) * ds

    def dual(self, v: Expr, w: Expr) -> Expr:
        """Return the density on a side whose moments are the coefficients of v.n and of w."""
        frame = self._frame
        scale = forms.side_scale(self.mesh)
        inverse = frame * ufl.inv(frame.T * frame) if self._curved else frame
        return scale * dot(v, self._n) * self._n + dot(inverse, w) / scale
