"""The terms of the scheme, one function each.

The core is the penalty-free method of Fu, Jin and Qiu (2019), and the upwinding is after Lehrenfeld
and Schöberl (2016). Below, < , > runs over all sides of all cells, a subscript t takes the
tangential part, and j = û - u_t is the slip between a cell and its facet.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import ufl
from ufl import dot, grad, inner

from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, tangential
from mixedflows.models.laws import Laws
from mixedflows.schemes.hdg.facets import Facets

KORN_LENGTH = 1 / 4
"""The length in the Korn term, in cell diameters over k + 1. It is fitted."""


@dataclass(frozen=True, eq=False)
class Velocities:
    """A velocity in the cells, and a tangential one on the facets."""

    cell: Expr
    facet: Expr
    n: Expr

    @property
    def normal(self) -> Expr:
        """The normal component, which both cells at a facet agree on."""
        return dot(self.cell, self.n)

    @property
    def trace(self) -> Expr:
        """The whole velocity on a facet."""
        return self.facet + self.normal * self.n

    @property
    def slip(self) -> Expr:
        """The difference j."""
        return self.facet - tangential(self.cell, self.n)


class Terms:
    """The terms at one degree k, for one set of laws.

    Args:
        facets: The facet space, with its mesh.
        laws: The model's.
        degree: k.
        dx: Returns the measure of the cells, for a polynomial of some degree times data.
    """

    def __init__(
        self, facets: Facets, laws: Laws, degree: int, dx: Callable[..., ufl.Measure]
    ) -> None:
        self.laws = laws
        self.k = degree
        self.mesh = facets.mesh
        self.coordinates = facets.coordinates
        self.n = ufl.FacetNormal(self.mesh)
        self.dim = self.mesh.topology.dim
        self.dx = dx
        self._ds = facets.ds
        self._for_curvature = forms.for_curvature(self.mesh)

    def ds(self, degree: int, *data: Expr) -> ufl.Measure:
        """Return the measure of all sides of all cells, likewise."""
        return self._ds(degree=forms.quadrature(degree + self._for_curvature, *data))

    def weak_gradient(self, tau: Expr, v: Velocities) -> ufl.Form:
        """b(tau; v) = -(div tau, v) + <tau n, v̂ + (v.n) n>."""
        coordinates = self.coordinates
        on_sides = dot(dot(coordinates.in_plane(tau), self.n), v.trace) * self.ds(2 * self.k)
        if self.k == 0 and not coordinates.revolved:
            return on_sides
        return on_sides - dot(coordinates.div(tau), v.cell) * self.dx(2 * self.k)

    def law(self, gradient: Expr, frozen: Expr, test: Expr) -> ufl.Form:
        """(S(G), H), with the viscosity taken at a gradient that Picard steps freeze.

        The symmetric form leaves the skew part of G free. It is held by the Korn term
        viscosity l^2 (curl G, curl H), which is consistent since a gradient has no curl.
        """
        integrand = inner(self.laws.strain(gradient), test)
        if korn := self.korn(gradient, test):
            integrand += inner(*korn)
        return self.laws.staged_viscosity(frozen) * integrand * self.law_measure

    def korn(self, gradient: Expr, test: Expr) -> tuple[Expr, Expr] | None:
        """Return the two factors of the Korn term, l curl G and l curl H, if there is one."""
        if not self.laws.symmetric:
            return None
        length = KORN_LENGTH / (self.k + 1) * forms.cell_diameter(self.mesh)
        in_plane = self.coordinates.in_plane
        return length * _curl(in_plane(gradient)), length * _curl(in_plane(test))

    @property
    def law_measure(self) -> ufl.Measure:
        """That of `law`."""
        degree = 2 * self.k + (0 if self.laws.rheology is None else 2)
        return self.dx(degree, self.laws.zero_shear_viscosity)

    def drag(self, u: Velocities, frozen: Expr, v: Velocities) -> ufl.Form:
        """(R(u), v) + <beta j, v̂ - v_t>, with a viscosity taken at a frozen velocity."""
        laws = self.laws
        k = self.k
        form = ufl.Form([])
        if laws.darcy is not None:
            alpha = laws.darcy(frozen)
            data = laws.drag_data
            form += dot(alpha * u.cell, v.cell) * self.dx(2 * k + 2, *data)
            beta = self.layer_friction(laws.pore_viscosity(frozen), alpha)
            form += beta * dot(u.slip, v.slip) * self.ds(2 * k + 2, *data)
        if laws.forchheimer is not None:
            inertial = laws.continuation * laws.forchheimer(u.cell) * dot(u.cell, v.cell)
            form += inertial * self.dx(3 * k + 3, *laws.drag_data)
        return form

    def layer_friction(self, viscosity: Expr, alpha: Expr) -> Expr:
        """Return beta, which lets a porous cell hold the fluid beside it as the true layer does.

        The viscous terms alone hold it with a stiffness s, and the layer with
        sqrt(viscosity alpha). Beta tops s up to sqrt(viscosity alpha + s^2), and so fades where the
        layer is resolved.
        """
        if alpha.ufl_shape:  # The mean of its tangential eigenvalues.
            alpha = (ufl.tr(alpha) - dot(self.n, alpha * self.n)) / (self.dim - 1)
        inverse_height = forms.side_scale(self.mesh) / abs(ufl.JacobianDeterminant(self.mesh))
        s = viscosity * (self.k + 1) * (self.k + self.dim) * inverse_height
        return viscosity * alpha / (ufl.sqrt(viscosity * alpha + s**2) + s)

    def curved_slip(self, viscosity: Expr, u: Velocities, v: Velocities) -> Expr:
        """-viscosity (grad n) û . v̂, the transposed gradient's shear stress where u.n = 0."""
        return -viscosity * dot(dot(forms.curvature(self.mesh), u.facet), v.facet)

    def convection(self, u: Velocities, wind: Expr, v: Velocities) -> ufl.Form:
        """Density times ((grad u) w, v) + <j, (w.n)+ v̂ - (w.n)- v>, for the wind w."""
        if self.laws.density is None:
            return ufl.Form([])
        density = self.laws.continuation * self.laws.density
        degree = max(3 * self.k + 1, 2 * self.k + 2)
        upwind = self.outflow(wind) * v.facet - self.outflow(-wind) * v.cell
        in_cells = density * dot(dot(grad(u.cell), wind), v.cell) * self.dx(degree)
        return in_cells + density * dot(u.slip, upwind) * self.ds(degree)

    def outflow(self, wind: Expr) -> Expr:
        """Return (w.n)+, the normal component where it points out of the cell."""
        normal = dot(wind, self.n)
        return (normal + abs(normal)) / 2


def _curl(tensor: Expr) -> Expr:
    """Return the curls of a tensor's rows, in 2D and 3D alike."""
    gradient = grad(tensor)
    d = tensor.ufl_shape[0]
    pairs = list(combinations(range(d), 2))
    curls = [[gradient[row, i, j] - gradient[row, j, i] for i, j in pairs] for row in range(d)]
    return ufl.as_tensor(curls)
