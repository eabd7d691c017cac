"""The weak form, term by term. Every condition is imposed weakly, by Nitsche's method (1971).

The terms are those of the Oseen problem: they are linear in the velocity u, and take the viscosity
mu, the drag coefficient alpha and the wind from a second velocity w. With w = u they are the
nonlinear equations, and with w from the last step they are a Picard step.

    cells      (S(u), grad v) + (alpha u + density (grad u) w, v) + (grad p, v) + (u, grad q)
    N(u, v)  = <s u - S(u) n, v> - <u, S(v) n>,  in the directions in which the velocity is given
    Dirichlet  N(u - g, v) + <density (w.n)- (u - g), v> - <g.n, q>
    open       -<p - p0, v.n> - <u.n, q>

The gradient stands on the pressure, so that a constant pressure drives no flow on any mesh.

Round an axis, the viscous term gains mu (u_r / r) (v_r / r), and a penalty holds u_r at zero on the
axis. No flux crosses it, so the penalty is consistent as it stands.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import dot, grad, inner

from mixedflows.conditions import ROBIN, STRESS, VELOCITY, splits_directions
from mixedflows.data.patches import Patch
from mixedflows.domain import mapping
from mixedflows.fem import forms
from mixedflows.fem.coordinates import Coordinates
from mixedflows.fem.forms import Expr, tangential
from mixedflows.models.laws import Laws, magnitude

STIFF_WALL = 20
"""With inertia, a wall at rest gets so many times the penalty. On coarse cells the fluid would
otherwise slide along it, and a drag be ten times less accurate. It is fitted."""

NO_FORM = ufl.Form([])

AXIS_PENALTY = 1e4
"""The penalty on the axis, over the viscosity. The weight r makes it free of the cell's size."""


@dataclass(frozen=True, eq=False, kw_only=True)
class OseenTerms:
    """The terms, with their coefficients taken at one velocity.

    Attributes:
        mesh: The cells.
        coordinates: Their measures and operators.
        axis_sides: The (cell, local facet) rows on an axis of revolution.
        laws: The model's.
        patches: The pieces of the boundary.
        cell_size: The diameter h of each cell.
        wind: The velocity w.
        degree: That of the scheme's velocity, which sets the penalty.
        test_degree: That of the functions that the terms are applied to, which sets the quadrature.
        bent_walls: Whether the velocity is given in some directions only, on a curved part.
        grad_div: The weight of the grad-div term over density |w| h, or None.
        damps_all_inflow: Whether to upwind in full wherever fluid enters, as preconditioners do.
    """

    mesh: Mesh
    coordinates: Coordinates
    axis_sides: NDArray
    laws: Laws
    patches: Sequence[Patch]
    cell_size: fem.Function
    wind: Expr
    degree: int
    test_degree: int
    bent_walls: bool
    grad_div: Expr | None
    damps_all_inflow: bool = False

    # Measures and coefficients.

    def dx(self, degree: int, *data: Expr) -> ufl.Measure:
        """Return the measure of the cells, for a polynomial of some degree times data."""
        measure = ufl.dx(domain=self.mesh, degree=forms.quadrature(degree, *data))
        return self.coordinates.weighted(measure)

    def ds(self, patch: Patch) -> ufl.Measure:
        """Return that of a patch. One rule serves all terms, so that they cancel where u = g."""
        return patch.ds(degree=2 * self.degree + 2)

    @cached_property
    def n(self) -> Expr:
        """The outward normal."""
        return ufl.FacetNormal(self.mesh)

    @cached_property
    def viscosity(self) -> Expr:
        """The viscosity mu."""
        return self.laws.staged_viscosity(self.coordinates.grad(self.wind))

    @cached_property
    def drag(self) -> Expr | None:
        """The drag coefficient alpha, a scalar or a tensor, or None."""
        return self.laws.resistance(self.wind)

    @cached_property
    def inverse_height(self) -> Expr:
        """One over the height of a cell above a side."""
        return forms.side_scale(self.mesh) / abs(ufl.JacobianDeterminant(self.mesh))

    def penalty(self, patch: Patch) -> Expr:
        """Return Nitsche's penalty s.

        Its viscous part is twice the constant of the trace inequality (after Warburton and
        Hesthaven, 2003). In a porous cell it grows to sqrt(mu alpha), the friction of the Brinkman
        layer, so that a layer thinner than the cell holds the fluid as the true one does.
        """
        k = self.degree
        factor = 2 * k * (k + len(self.n) - 1) * (2 if self.laws.symmetric else 1)
        viscous = factor * self.viscosity * self.inverse_height
        stiff = self.density is not None and patch.is_dirichlet and patch.homogeneous
        if self.laws.darcy is None:
            return STIFF_WALL * viscous if stiff else viscous
        alpha = self.laws.darcy(self.wind)
        if alpha.ufl_shape:  # The mean of its tangential eigenvalues.
            alpha = (ufl.tr(alpha) - dot(self.n, alpha * self.n)) / (len(self.n) - 1)
        if stiff:  # But not where the fluid should slide, over a layer that is not resolved.
            shear = self.viscosity * self.inverse_height**2
            viscous *= 1 + (STIFF_WALL - 1) * shear / (shear + alpha)
        return ufl.sqrt(viscous**2 + self.laws.pore_viscosity(self.wind) * alpha)

    @cached_property
    def density(self) -> Expr | None:
        """The density that continuation has reached, or None in creeping flow."""
        return None if self.laws.density is None else self.laws.continuation * self.laws.density

    def inflow(self, patch: Patch) -> Expr:
        """Return the weight of the upwind term: density (w.n)- where u is given.

        At an outlet, half of it takes away the energy that backflow brings in (Braack and Mucha,
        2014).
        """
        if self.density is None:
            return ufl.zero()
        if patch.is_dirichlet or (patch.is_open and self.damps_all_inflow):
            return self._entering
        return ufl.zero() if splits_directions(patch.condition) else self._entering / 2

    @cached_property
    def _entering(self) -> Expr:
        return self.density * ufl.max_value(-dot(self.wind, self.n), 0)

    def friction(self, patch: Patch) -> Expr:
        """Return the shear stress that a unit of slip causes, after Navier."""
        if patch.tangential is not ROBIN:
            return ufl.zero()
        return self.viscosity / forms.constant(self.mesh, patch.slip_length)

    def viscous_traction(self, u: Expr) -> Expr:
        """Return S(u) n."""
        return self.viscosity * dot(self.laws.strain(grad(u)), self.n)

    # The terms that treat all components alike, so that u and v may be scalars.

    def diffusion(self, u: Expr, v: Expr) -> ufl.Form:
        """Return the Laplacian with its Dirichlet conditions, and a scalar drag."""
        form = self.viscosity * inner(grad(u), grad(v)) * self.viscous_measure
        form += self.relaxation(u, v)
        if self.drag is not None and not self.drag.ufl_shape:
            form += self.drag * inner(u, v) * self._drag_measure
        for patch in self._dirichlet_patches:
            flux = self.viscosity * dot(grad(u), self.n)
            test_flux = self.viscosity * dot(grad(v), self.n)
            nitsche = inner(self.penalty(patch) * u - flux, v) - inner(u, test_flux)
            form += nitsche * self.ds(patch)
        return form

    def relaxation(self, u: Expr, v: Expr) -> ufl.Form:
        """Return Forchheimer's drag once more. The load has the same term in w, so they cancel.

        Without it, Picard's steps swing between too fast and too slow. With it they are Newton's
        along the flow.
        """
        if self.laws.forchheimer is None:
            return NO_FORM
        coefficient = self.laws.continuation * self.laws.forchheimer(self.wind)
        return coefficient * inner(u, v) * self._drag_measure

    def convection(self, u: Expr, v: Expr) -> ufl.Form:
        """Return density ((grad u) w, v), with upwinding where fluid enters."""
        if self.density is None:
            return NO_FORM
        degree = self._product_degree - 1 + min(self.degree, self.test_degree)
        form = self.density * inner(dot(grad(u), self.wind), v) * self.dx(degree)
        for patch in self.patches:
            form += self.inflow(patch) * inner(u, v) * self.ds(patch)
        return form + self.inlet_relaxation(u, v)

    def inlet_weight(self, patch: Patch) -> Expr:
        """Return an outlet's upwind weight where the pressure is given, and elsewhere zero."""
        given = patch.is_open and patch.tangential is VELOCITY
        wanted = given and self.density is not None and not self.damps_all_inflow
        return self._entering / 2 if wanted else ufl.zero()

    def inlet_relaxation(self, u: Expr, v: Expr) -> ufl.Form:
        """Return that upwind term.

        What enters there brings energy in. Without this term, Picard's matrix can be singular. The
        load has it in (w.n) n, so at the solution it only upwinds the tangential velocity to zero.
        """
        form = NO_FORM
        for patch in self.patches:
            form += self.inlet_weight(patch) * inner(u, v) * self.ds(patch)
        return form

    def streamline_diffusion(self, u: Expr, v: Expr) -> ufl.Form:
        """Return the diffusion along w that keeps a cell's Peclet number near one.

        Only the preconditioner's coarse level has it.
        """
        if self.density is None:
            return NO_FORM
        speed = magnitude(self.wind)
        wanted = self.density * speed * self.cell_size / 3
        added = ufl.max_value(wanted - self.viscosity, 0)
        direction = self.wind / speed
        return added * inner(dot(grad(u), direction), dot(grad(v), direction)) * self.dx(1)

    # The terms that couple the components.

    def coupling(self, u: Expr, v: Expr) -> ufl.Form:
        """Return the rest of the momentum operator. In most flows it lies on the boundary alone."""
        form = NO_FORM
        if self.laws.symmetric:
            form += self._transposed_gradient(u, v)
        if self.coordinates.axis is not None:
            form += self._hoop_terms(u, v, 1 - self.coordinates.axis)
        if self.drag is not None and self.drag.ufl_shape:
            form += dot(self.drag * u, v) * self._drag_measure
        if self.density is not None and self.grad_div is not None:
            weight = self.grad_div * self.density * magnitude(self.wind) * self.cell_size
            div = self.coordinates.div
            form += weight * div(u) * div(v) * self.dx(self._product_degree - 1)
        for patch in self.patches:
            if splits_directions(patch.condition):
                form += self._split_condition(patch, u, v) * self.ds(patch)
        return form

    def _hoop_terms(self, u: Expr, v: Expr, radial: int) -> ufl.Form:
        """Return the work of the hoop stress, and the penalty on the axis."""
        hoop = self.coordinates.hoop
        stress = (2 if self.laws.symmetric else 1) * self.viscosity * hoop(u)
        dx = self.dx(self._product_degree, self.laws.zero_shear_viscosity)
        axis = forms.on_sides(self.mesh, 1, self.axis_sides)(degree=2 * self.degree + 2)
        return stress * hoop(v) * dx + AXIS_PENALTY * self.viscosity * u[radial] * v[radial] * axis

    def _transposed_gradient(self, u: Expr, v: Expr) -> ufl.Form:
        """Return what S(u) holds beside the Laplacian. An `Outlet`'s datum leaves that out."""
        n = self.n
        form = self.viscosity * inner(grad(u).T, grad(v)) * self.viscous_measure
        for patch in self.patches:
            if not splits_directions(patch.condition):
                form -= self.viscosity * dot(dot(n, grad(u)), v) * self.ds(patch)
            if patch.is_dirichlet:
                form -= self.viscosity * dot(u, dot(n, grad(v))) * self.ds(patch)
        return form

    def _split_condition(self, patch: Patch, u: Expr, v: Expr) -> Expr:
        """Return N(u, v) where the velocity is zero in some directions, and the stress is given."""
        held = patch.constrained(u, self.n)
        test_held = patch.constrained(v, self.n)
        nitsche = dot(self.penalty(patch) * u - self.viscous_traction(u), test_held)
        nitsche -= dot(held, self.viscous_traction(v))
        nitsche += dot(self.friction(patch) * (u - held), v)
        if not self.bent_walls or self.laws.symmetric:
            return nitsche
        # On a curved part the transposed gradient adds to the given stress. Since div u = 0, it is
        # made of derivatives along the boundary.
        along = tangential(grad(u), self.n)
        stretching = ufl.tr(along) + self.coordinates.hoop(u)
        transposed = self.viscosity * (dot(self.n, along) - stretching * self.n)
        return nitsche + dot(transposed, v - test_held)

    def divergence(self, u: Expr, q: Expr) -> ufl.Form:
        """Return b(u, q) = (u, grad q) - <u.n, q> on the open patches."""
        degree = self._product_degree - 2 + forms.for_curvature(self.mesh)
        form = dot(u, grad(q)) * self.dx(degree)
        for patch in self.patches:
            if patch.normal is STRESS:
                form -= dot(u, self.n) * q * self.ds(patch)
        return form

    def momentum(self, u: Expr, v: Expr) -> ufl.Form:
        """Return all terms in u and v."""
        return self.diffusion(u, v) + self.convection(u, v) + self.coupling(u, v)

    # The Dirichlet data.

    def dirichlet_load(self, patch: Patch, given: Expr, v: Expr) -> ufl.Form:
        """Return N(g, v) and the upwind term, for a given velocity g."""
        weight = self.penalty(patch) + self.inflow(patch)
        return dot(given, weight * v - self.viscous_traction(v)) * self.ds(patch)

    @property
    def self_adjoint(self) -> bool:
        """Whether the terms are symmetric in u and v."""
        outlets = any(VELOCITY not in {patch.normal, patch.tangential} for patch in self.patches)
        return self.density is None and not (outlets if self.laws.symmetric else self.bent_walls)

    @property
    def varying_diffusion(self) -> bool:
        """Whether the viscosity or the drag depends on the wind."""
        return self.laws.rheology is not None or self.laws.forchheimer is not None

    @property
    def nonlinear(self) -> bool:
        """Whether any term does."""
        return self.varying_diffusion or self.density is not None

    @property
    def _product_degree(self) -> int:
        """The degree of u times v."""
        return min(self.degree, self.test_degree) + self.test_degree

    @property
    def _dirichlet_patches(self) -> list[Patch]:
        return [patch for patch in self.patches if patch.is_dirichlet]

    @property
    def viscous_measure(self) -> ufl.Measure:
        """That of the viscous terms."""
        degree = self._product_degree - 2 + mapping.is_curved(self.mesh)
        if self.laws.rheology is not None:
            degree = self._product_degree
        return self.dx(degree, self.laws.zero_shear_viscosity)

    @property
    def _drag_measure(self) -> ufl.Measure:
        nonlinear = self.laws.forchheimer is not None or self.laws.in_pores is not None
        return self.dx(self._product_degree + nonlinear, *self.laws.drag_data)
