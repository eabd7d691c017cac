"""A pressure-robust scheme for every viscous model, from Stokes to Darcy flow.

The viscous stress sigma and the velocity gradient G are trace-free tensors in discontinuous P_k,
the velocity u is in RT_k, its tangential trace û in P_k on each facet, and the pressure p in
discontinuous P_k. With the form b of `terms`, and tests H, tau, (v, v̂) and q,

    (S(G) - sigma, H) = 0
    -(G, tau) + b(tau; u) = 0
    b(sigma; v) - (p, div v) + drag + convection = (f, v) + boundary terms
    -(div u, q) = 0

Where S = viscosity G is linear, G is sigma / viscosity, and the first equation drops out.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, inner

from mixedflows.conditions import ROBIN, STRESS, VELOCITY, slips
from mixedflows.data.patches import Patch, on_curved_part
from mixedflows.data.values import Role
from mixedflows.discrete import hydrostatics, ports
from mixedflows.discrete.scheme import Arrays, Scheme
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, spaces
from mixedflows.fem.evaluation import transfer
from mixedflows.fem.forms import Expr
from mixedflows.models.brinkman_forchheimer import BrinkmanForchheimer
from mixedflows.models.flow import Flow
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.models.registry import scheme
from mixedflows.models.stokes import Stokes
from mixedflows.models.viscous import ViscousModel
from mixedflows.schemes.hdg.facets import Facets
from mixedflows.schemes.hdg.terms import Terms, Velocities
from mixedflows.solvers.problem import (
    FacetVelocity,
    Options,
    Picard,
    PortEquation,
    Problem,
    Statistics,
)

DEGREE = 2
"""The default."""

BYTES = {2: (250, 4), 3: (500, 5.7)}
"""By dimension, the measured peak of a linear solve: for each of a cell's dofs, and each pair."""


@scheme(Flow, None, "hdg", degree=DEGREE)
@scheme(Stokes, "hdg", degree=DEGREE)
@scheme(BrinkmanForchheimer, "hdg", degree=DEGREE)
@scheme(NonlinearBrinkman, "hdg", degree=DEGREE)
class HDGScheme(ViscousScheme[ViscousModel]):
    """The scheme above.

    Attributes:
        g: The entries of G, row by row but for the last, or None if G is no unknown.
        s: Those of sigma.
        u_hat: The components of û.
        p: The pressure less `ambient`.
        source: What div u must be. It is zero unless the data round a sealed piece have a net flux.
        picard: What Picard steps freeze: the wind, and the arguments of a viscosity law.
    """

    _method_name = "hdg"
    supports_revolved = True

    def __init__(
        self, model: ViscousModel, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        if degree == 0 and isinstance(model, Flow):
            raise InputError("Flow needs degree 1 or more")
        mesh = self.mesh
        laws = self.laws
        self.skeleton = Facets(self._coordinates, degree, record_of(domain).on_axis)
        self.trace_free = self._coordinates.trace_free
        self.terms = Terms(self.skeleton, laws, degree, self.dx)
        self.entity_maps.append(self.skeleton.entity_map)
        tensors = forms.dg_space(mesh, degree, (self._coordinates.trace_free_size,), modal=True)
        simple = laws.rheology is None and not laws.symmetric
        self.g = None if simple else spaces.function(tensors.clone(), name="gradient")
        self.s = spaces.function(tensors, name="stress")
        self.u = spaces.function(spaces.function_space(mesh, ("RT", degree + 1)), name="velocity")
        self.u_hat = fem.Function(self.skeleton.space, name="facet_velocity")
        self.p = spaces.function(forms.dg_space(mesh, degree, modal=True), name="pressure")
        self.unknowns = [f for f in (self.g, self.s, self.u, self.u_hat, self.p) if f is not None]
        self.source = spaces.function(self.data.cellwise)

        lagged = [self.u] if laws.density is not None or laws.in_pores is not None else []
        lagged += [] if laws.rheology is None else [self.g]
        copies = {unknown: spaces.function(unknown.function_space) for unknown in lagged}
        self.picard = Picard(forms.constant(mesh, 1), copies) if copies else None

    @classmethod
    @override
    def _geometry_order(cls, model: ViscousModel, domain: Domain, degree: int) -> int:
        if not isinstance(model, Flow) and on_curved_part(domain, model.boundary, slips):
            return degree + 3  # The wall's curvature enters, and is two orders less accurate.
        return degree + 1

    @override
    def _bytes_needed(self) -> float:
        return bytes_needed(self.model, self.domain, self.degree)

    @override
    def _takes(self, patch: Patch) -> bool:
        return True

    @cached_property
    @override
    def force(self) -> Expr:
        """The body force. A gradient in it moves nothing only as far as it is resolved."""
        return self.data("force", self.model.force, 1, degree=self.degree + 4, role=Role.FORCE)

    @cached_property
    @override
    def velocity_gradient(self) -> Expr:
        return (
            self.trace_free(self.s) / self.laws.zero_shear_viscosity
            if self.g is None
            else self.trace_free(self.g)
        )

    @property
    @override
    def pressure(self) -> Expr:
        return self.p + self.ambient

    @cached_property
    def ambient(self) -> Expr | int:
        """The mean pressure of the open boundary, or zero if some of it is at zero.

        Left in p, the round-off of one atmosphere would outweigh the flow through a tight plug.
        """
        fixing = [patch for patch in self.patches if patch.fixes_level]
        if not fixing or any(patch.homogeneous for patch in fixing):
            return 0
        return forms.constant(self.mesh, self._given_level())

    @property
    @override
    def field_degree(self) -> int:
        return self.degree

    @property
    @override
    def _energy_field(self) -> fem.Function:
        return self.s

    @property
    @override
    def _lowest_degree(self) -> int:
        return 1

    def velocities(self, cell: Expr, components: Expr) -> Velocities:
        """Pair a velocity in the cells with the components of one on the facets."""
        return Velocities(cell, self.skeleton.vector(components), self.n)

    def frozen(self, unknown: fem.Function) -> Expr:
        """Return an unknown as a coefficient that Picard's matrix does not differentiate."""
        if self.picard is None or unknown not in self.picard.copies:
            return unknown
        weight = self.picard.weight
        return weight * unknown + (1 - weight) * self.picard.copies[unknown]

    # The equations.

    def momentum(self, v: Velocities, wind: Expr) -> ufl.Form:
        """Return the left-hand side of the momentum equation, less its boundary terms."""
        terms = self.terms
        u = self.velocities(self.u, self.u_hat)
        # The added term vanishes at the solution. It makes every cell's own problem regular.
        pressure = self.p - self.laws.zero_shear_viscosity / self.dim * (
            self.div(self.u) - self.source
        )
        form = terms.weak_gradient(self.trace_free(self.s), v)
        form -= pressure * self.div(v.cell) * terms.dx(2 * self.degree)
        return form + terms.drag(u, wind, v) + terms.convection(u, wind, v)

    def body_load(self, v: Expr) -> ufl.Form:
        """(f, v)."""
        load = dot(self.force, v) * self.terms.dx(2 * self.degree + 2, self.force)
        if (pressure := hydrostatics.unresolved_pressure(self)) is not None:
            load += pressure * self.div(v) * self.dx(self.fine)
        return load

    def open_boundary(self, patch: Patch, v: Velocities) -> ufl.Form:
        """Return what an `Outlet` or a `PseudoTraction` adds to the operator."""
        laws = self.laws
        ds = patch.ds(degree=self.fine)
        wind = self.frozen(self.u)
        u = self.velocities(self.u, self.u_hat)
        form = ufl.Form([])
        outlet = not patch.holds_momentum_flux
        if laws.density is not None:
            # At an outlet, take away the energy that backflow brings in (Braack and Mucha, 2014).
            speed = self.terms.outflow(-wind) / 2 if outlet else -dot(wind, self.n)
            form += laws.continuation * laws.density * speed * dot(u.trace, v.trace) * ds
        if outlet and laws.symmetric:  # The datum leaves out the transposed gradient.
            viscosity = laws.staged_viscosity(self.trace_free(self.frozen(self.g)))
            gradient = self._coordinates.in_plane(self.velocity_gradient)
            form -= viscosity * dot(dot(self.n, gradient), v.trace) * ds
        return form

    def sliding_wall(self, patch: Patch, v: Velocities) -> ufl.Form:
        """Return what `Slip` adds to the operator: Navier's <viscosity / length û, v̂>."""
        ds = patch.ds(degree=self.fine)
        u = self.velocities(self.u, self.u_hat)
        gradient = (
            self.velocity_gradient if self.g is None else self.trace_free(self.frozen(self.g))
        )
        viscosity = self.laws.staged_viscosity(gradient)
        form = ufl.Form([])
        if patch.tangential is ROBIN:
            length = forms.constant(self.mesh, patch.slip_length)
            form += viscosity / length * dot(u.facet, v.facet) * ds
        if not self.laws.symmetric and self._slips_on_curve:
            form += self.terms.curved_slip(viscosity, u, v) * ds
        return form

    @override
    def problem(self) -> Problem:
        terms = self.terms
        test = dict(zip(self.unknowns, self.tests(), strict=True))
        tau = self.trace_free(test[self.s])
        q = test[self.p]
        v = self.velocities(test[self.u], test[self.u_hat])
        gradient = self.velocity_gradient
        dx = terms.dx(2 * self.degree)
        operator = self.momentum(v, self.frozen(self.u)) - (self.div(self.u) - self.source) * q * dx
        operator += terms.weak_gradient(tau, self.velocities(self.u, self.u_hat))
        viscous_term = None
        if self.g is None:
            operator -= inner(gradient, tau) * terms.dx(
                2 * self.degree, self.laws.zero_shear_viscosity
            )
        else:
            h = self.trace_free(test[self.g])
            operator += terms.law(gradient, self.trace_free(self.frozen(self.g)), h)
            viscous_term = self._viscous_term(h, terms.law_measure, terms.korn(gradient, h))
            operator -= (inner(gradient, tau) + inner(self.trace_free(self.s), h)) * dx
        for patch in self._prescribing(STRESS, STRESS):
            operator += self.open_boundary(patch, v)
        for patch in self.patches:
            if slips(patch.condition):
                operator += self.sliding_wall(patch, v)
        equations = ports.equations(self, self.u, float(self.ambient))
        load = self.body_load(v.cell)
        for patch in self._open_patches:
            trace = v.cell if patch.tangential is VELOCITY else v.trace
            load += dot(self._gauge_traction(patch, equations), trace) * patch.ds(degree=self.fine)

        alone = self.closed and len(self.sealed) == 1
        level = {self.p: self.constant_pressures(np.ones(1) if alone else ~self.sealed)}
        pinned = self.p.function_space.dofmap.list[self._pinned_cells(), 0]  # The cells' means.
        viscosity = self.laws.viscosity(gradient) * (2 if self.laws.symmetric else 1)
        return Problem(
            unknowns=self.unknowns,
            operator=operator,
            load=load,
            fixed=self.dirichlet_dofs | ({} if alone else {self.p: pinned}),
            nullspace=level if alone else {},
            pressure_mode={} if self.closed and not alone else level,
            ambient_pressure=float(self.ambient),
            continuation=self.laws.continuation,
            picard=self.picard,
            viscous_term=viscous_term,
            facet_velocity=FacetVelocity(
                normal=self.u,
                tangential=self.u_hat,
                pressure=self.p,
                viscosity=viscosity / self._coordinates.weight,  # The pressure's mass is over it.
                projection=self.skeleton.projection,
            ),
            momentum=None if self.laws.density is None else self.laws.density * self.u,
            ports=equations,
            definite=False,
            advice=self._advice,
            entity_maps=self.entity_maps,
        )

    def _gauge_traction(self, patch: Patch, equations: Sequence[PortEquation]) -> Expr:
        """Return a Neumann datum without the ambient pressure, which a port's never holds."""
        if patch.condition.rank:
            return patch.value + self.ambient * self.n
        if any(equation.pressure is patch.value for equation in equations):
            return self.given_traction(patch)
        return (self.ambient - patch.value) * self.n  # Subtracting first keeps the digits.

    @cached_property
    def _slips_on_curve(self) -> bool:
        boundary = self.model.boundary
        return mapping.is_curved(self.mesh) and on_curved_part(self.domain, boundary, slips)

    # The Dirichlet data, and the level of the pressure.

    @cached_property
    def dirichlet_dofs(self) -> dict[fem.Function, NDArray]:
        """The dofs of u.n and of û that the conditions fix.

        On an axis of revolution u.n is zero. There û enters no equation, and is held at zero too.
        """
        axis = self._axis_facets
        sides = [geometry.sides(self.mesh, axis), *(p.sides for p in self._prescribing(VELOCITY))]
        facets = [axis, *(p.facets for p in self._prescribing(tangential=VELOCITY))]
        return {
            self.u: forms.facet_dofs(self.u.function_space, np.concatenate(sides)),
            self.u_hat: self.skeleton.dofs(np.concatenate(facets)),
        }

    def constant_pressures(self, levels: NDArray) -> NDArray[np.float64]:
        """Return the coefficients of a pressure that has one given value in each piece."""
        coefficients = np.zeros_like(self.p.x.array)
        of_one = math.factorial(self.dim) ** -0.5
        means = self.p.function_space.dofmap.list[:, 0]
        coefficients[means] = of_one * levels[record_of(self.domain).pieces[1]]
        return coefficients

    def _impose_dirichlet_data(self) -> None:
        for unknown, dofs in self.dirichlet_dofs.items():
            unknown.x.array[dofs] = 0
        moving = [p for p in self._dirichlet_patches if not p.homogeneous]
        if moving:
            values = [(self.given_velocity(p), p.ds(degree=self.fine)) for p in moving]
            projected = self.skeleton.project(self.u.function_space, values)
            for (unknown, dofs), given in zip(self.dirichlet_dofs.items(), projected, strict=True):
                unknown.x.array[dofs] = given.x.array[dofs]
        for unknown in self.dirichlet_dofs:
            unknown.x.scatter_forward()

    @override
    def solve(self, options: Options) -> Statistics:
        self.require_held()
        vars(self).pop("_reactions", None)  # They belong to one solution.
        self._impose_dirichlet_data()
        self._spread_net_fluxes(self.source)
        statistics = super().solve(options)
        if self.sealed.any():
            self.p.x.array[:] -= self.constant_pressures(self._sealed_means(self.pressure))
        return statistics

    @override
    def start_from(self, coarser: Scheme) -> None:
        # The equations are linear in sigma and p, so Newton's step does not depend on their guess.
        if self.picard is None and self.laws.forchheimer is None:
            return
        fields = coarser.fields()
        mesh = self.mesh
        broken = forms.dg_space(mesh, self.degree + 1, (self.dim,))
        velocity, _ = transfer(fields["velocity"](), broken)
        sides = [(velocity, self.terms.ds(2 * self.degree + 1))]
        self.u.interpolate(velocity)
        self.u.x.scatter_forward()
        self.u_hat.x.array[:] = self.skeleton.project(self.u.function_space, sides)[1].x.array
        if not self._coordinates.revolved:  # Both cells at an inner facet have added their trace.
            inner = np.flatnonzero(~record_of(self.domain).exterior)
            self.u_hat.x.array[self.skeleton.dofs(inner)] /= 2
        if self.g is not None:
            given = fields["velocity_gradient"]()
            tensors = forms.dg_space(mesh, self.degree, given.ufl_shape)
            gradient = forms.cell_values(transfer(given, tensors)[0])
            # Where the entries of G lie in that tensor, which round an axis is 3 by 3.
            places = np.arange(gradient.shape[-1]).reshape(given.ufl_shape)[: self.dim, : self.dim]
            entries = forms.dg_space(mesh, self.degree, self.g.ufl_shape)
            values = gradient[..., places.ravel()[: len(self.g)]]
            self.g.interpolate(forms.from_cell_values(entries, values))

    # What follows from the solution.

    @override
    def _traction_integral(self, patches: Sequence[Patch], along: Expr) -> ufl.Form:
        """Take (S - p I) n as the momentum residual, tested with the vector's projection.

        It is in exact balance with the loads, and includes the friction of unresolved layers.
        """
        form = self._residual(*self._projected(patches, along))
        for patch in patches:
            form += dot(self._beside_residual(patch), along) * patch.ds(degree=self.fine)
        return form

    def _beside_residual(self, patch: Patch) -> Expr:
        """Return the traction that the momentum equation leaves out."""
        ambient = -self.ambient * self.n
        return ambient if self.laws.symmetric else ambient + self.transposed_traction(patch)

    @override
    def _adjoint_datum(self, patches: Sequence[Patch], along: Expr) -> Arrays:
        normal, tangential = self._projected(patches, along)
        return {self.u: normal.x.array, self.u_hat: tangential.x.array}

    def _projected(
        self, patches: Sequence[Patch], along: Expr
    ) -> tuple[fem.Function, fem.Function]:
        values = [(along, patch.ds(degree=self.fine)) for patch in patches]
        return self.skeleton.project(self.u.function_space, values)

    def _residual(self, v: Expr, v_hat: Expr) -> ufl.Form:
        return self.momentum(self.velocities(v, v_hat), self.u) - self.body_load(v)

    @cached_property
    def _reactions(self) -> Expr:
        """The density of that residual on the boundary, at the solution."""
        return self.skeleton.dual(*self.skeleton.loads(self.u.function_space, self._residual))

    @override
    def traction(self, patch: Patch) -> Expr:
        return self._reactions + self._beside_residual(patch)

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        return super().fields() | self._further_fields()


def bytes_needed(model: ViscousModel, domain: Domain, degree: int) -> float:
    """Forecast the least peak memory of a solve. It grows with the entries of a cell's matrix."""
    d = domain.dim
    in_cell = math.comb(degree + d, d)
    on_facet = math.comb(degree + d - 1, d - 1)
    # The stress and the pressure, the velocity, and its tangential trace.
    dofs = d**2 * in_cell + (d * in_cell + on_facet) + (d + 1) * (d - 1) * on_facet
    each, each_pair = BYTES[d]
    return domain.num_cells * dofs * (each + each_pair * dofs)
