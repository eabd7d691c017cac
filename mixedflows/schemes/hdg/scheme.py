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
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import override

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import div, dot, grad, inner

from mixedflows.conditions import (
    Flux,
    Outlet,
    Patch,
    Pressure,
    PseudoTraction,
    Slip,
    Velocity,
    on_curved_part,
)
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, spaces
from mixedflows.fem.evaluation import transfer
from mixedflows.fem.forms import Expr, square, trace_free
from mixedflows.models.base import Exact
from mixedflows.models.brinkman_forchheimer import BrinkmanForchheimer
from mixedflows.models.flow import Flow
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.models.registry import scheme
from mixedflows.models.rheology import PowerLaw
from mixedflows.models.stokes import Stokes
from mixedflows.models.viscous import ViscousModel
from mixedflows.schemes import pieces
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.hdg.facets import Facets
from mixedflows.schemes.hdg.terms import Terms, Velocities
from mixedflows.schemes.viscous import OPEN, ViscousScheme
from mixedflows.solvers.problem import FacetVelocity, Options, Picard, Problem, Statistics

DEGREE = 2
"""The default."""

CUTOFF_MARGIN = 100
"""A power law's cutoff is felt unless the typical shear rate is this many times larger."""

ADVICE = (
    "refine the mesh, or pass as start= the solution for a slower flow. At a high Reynolds number "
    "there may be no steady flow"
)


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
        source: What div u must be. It is zero unless the data round a sealed piece have a net flux.
        picard: What Picard steps freeze: the wind, and the arguments of a viscosity law.
    """

    def __init__(
        self, model: ViscousModel, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        if degree == 0 and isinstance(model, Flow):
            raise InputError("Flow needs degree 1 or more")
        mesh, laws = self.mesh, self.laws
        self.skeleton = Facets(mesh, degree)
        self.terms = Terms(self.skeleton, laws, degree)
        self.entity_maps.append(self.skeleton.entity_map)
        tensors = forms.dg_space(mesh, degree, (self.dim**2 - 1,), modal=True)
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

    @cached_property
    @override
    def force(self) -> Expr:
        """The body force. A gradient in it moves nothing only as far as it is resolved."""
        return self.data("force", self.model.force, 1, degree=self.degree + 4)

    @cached_property
    @override
    def velocity_gradient(self) -> Expr:
        return trace_free(self.s) / self.laws.at_rest if self.g is None else trace_free(self.g)

    @property
    @override
    def pressure(self) -> Expr:
        return self.p

    @property
    @override
    def field_degree(self) -> int:
        return self.degree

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
        terms, u = self.terms, self.velocities(self.u, self.u_hat)
        # The added term vanishes at the solution. It makes every cell's own problem regular.
        pressure = self.p - self.laws.at_rest / self.dim * (div(self.u) - self.source)
        form = terms.weak_gradient(trace_free(self.s), v)
        form -= pressure * div(v.cell) * terms.dx(2 * self.degree)
        return form + terms.drag(u, wind, v) + terms.convection(u, wind, v)

    def body_load(self, v: Expr) -> ufl.Form:
        """(f, v)."""
        return dot(self.force, v) * self.terms.dx(2 * self.degree + 2, self.force)

    def open_boundary(self, patch: Patch, v: Velocities) -> ufl.Form:
        """Return what an `Outlet` or a `PseudoTraction` adds to the operator."""
        laws, ds, wind = self.laws, patch.ds(degree=self.fine), self.frozen(self.u)
        u, form = self.velocities(self.u, self.u_hat), ufl.Form([])
        outlet = isinstance(patch.condition, Outlet)
        if laws.density is not None:
            # At an outlet, take away the energy that backflow brings in (Braack and Mucha, 2014).
            speed = self.terms.outflow(-wind) / 2 if outlet else -dot(wind, self.n)
            form += laws.share * laws.density * speed * dot(u.trace, v.trace) * ds
        if outlet and laws.symmetric:  # The datum leaves out the transposed gradient.
            viscosity = laws.staged_viscosity(trace_free(self.frozen(self.g)))
            form -= viscosity * dot(dot(self.n, self.velocity_gradient), v.trace) * ds
        return form

    @override
    def problem(self) -> Problem:
        test, terms = dict(zip(self.unknowns, self.tests(), strict=True)), self.terms
        tau, q, v = (
            trace_free(test[self.s]),
            test[self.p],
            self.velocities(test[self.u], test[self.u_hat]),
        )
        gradient, dx = self.velocity_gradient, terms.dx(2 * self.degree)
        operator = self.momentum(v, self.frozen(self.u)) - (div(self.u) - self.source) * q * dx
        operator += terms.weak_gradient(tau, self.velocities(self.u, self.u_hat))
        if self.g is None:
            operator -= inner(gradient, tau) * terms.dx(2 * self.degree, self.laws.at_rest)
        else:
            h = trace_free(test[self.g])
            operator += terms.law(gradient, trace_free(self.frozen(self.g)), h)
            operator -= (inner(gradient, tau) + inner(trace_free(self.s), h)) * dx
        for patch in self.on(Outlet, PseudoTraction):
            operator += self.open_boundary(patch, v)
        if not self.laws.symmetric and self._slips_on_curve:
            viscosity = self.laws.staged_viscosity(gradient)
            shear = terms.curved_slip(viscosity, self.velocities(self.u, self.u_hat), v)
            for patch in self.on(Slip):
                operator += shear * patch.ds(degree=self.fine)
        load = self.body_load(v.cell)
        for patch in self.on(*OPEN):
            trace = v.cell if isinstance(patch.condition, Pressure) else v.trace
            load += dot(self.given_traction(patch), trace) * patch.ds(degree=self.fine)

        alone = self.closed and len(self.sealed) == 1
        level = {self.p: self.constant_pressures(np.ones(1) if alone else ~self.sealed)}
        return Problem(
            unknowns=self.unknowns,
            operator=operator,
            load=load,
            fixed=self.dirichlet_dofs | ({} if alone else {self.p: self._pinned_pressures()}),
            nullspace=level if alone else {},
            pressure_mode={} if self.closed and not alone else level,
            continuation=self.laws.share,
            picard=self.picard,
            facet_velocity=FacetVelocity(
                normal=self.u,
                tangential=self.u_hat,
                pressure=self.p,
                viscosity=self.laws.viscosity(gradient) * (2 if self.laws.symmetric else 1),
                projection=self.skeleton.projection,
            ),
            momentum=None if self.laws.density is None else self.laws.density * self.u,
            definite=False,
            advice=ADVICE,
            entity_maps=self.entity_maps,
        )

    @cached_property
    def _slips_on_curve(self) -> bool:
        boundary = self.model.boundary
        return mapping.is_curved(self.mesh) and on_curved_part(self.domain, boundary, Slip)

    # The Dirichlet data, and the level of the pressure.

    @cached_property
    def dirichlet_dofs(self) -> dict[fem.Function, NDArray]:
        """The dofs of u.n and of û that the conditions fix."""
        sides = [np.zeros((0, 2), np.int32), *(p.sides for p in self.on(Velocity, Flux, Slip))]
        facets = [np.zeros(0, np.int32), *(p.facets for p in self.on(Velocity, Flux, Pressure))]
        return {
            self.u: forms.facet_dofs(self.u.function_space, np.concatenate(sides)),
            self.u_hat: self.skeleton.dofs(np.concatenate(facets)),
        }

    @cached_property
    def sealed(self) -> NDArray[np.bool_]:
        """Flags the pieces of the domain in which no condition fixes the level of the pressure."""
        return ~pieces.touched(self.domain, self.on(*OPEN))

    def constant_pressures(self, levels: NDArray) -> NDArray[np.float64]:
        """Return the coefficients of a pressure that has one given value in each piece."""
        coefficients = np.zeros_like(self.p.x.array)
        of_one = math.factorial(self.dim) ** -0.5
        means = self.p.function_space.dofmap.list[:, 0]
        coefficients[means] = of_one * levels[record_of(self.domain).pieces[1]]
        return coefficients

    def _pinned_pressures(self) -> NDArray:
        """Choose the mean pressure of one cell in each sealed piece."""
        comm, (count, piece) = self.mesh.comm, record_of(self.domain).pieces
        present, cells = np.unique(piece[: geometry.owned(self.mesh, self.dim)], return_index=True)
        holder = np.full(count, comm.size)
        holder[present] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, holder, op=MPI.MIN)
        chosen = cells[self.sealed[present] & (holder[present] == comm.rank)]
        return self.p.function_space.dofmap.list[chosen, 0]

    def _piece_integrals(self, value: Expr) -> NDArray[np.float64]:
        dx = self.terms.dx(self.degree)
        [cells] = forms.integrate_by_cell(self.data.cellwise, lambda z: value * z * dx)
        return pieces.integrals(self.domain, cells)

    def _impose_dirichlet_data(self) -> None:
        for unknown, dofs in self.dirichlet_dofs.items():
            unknown.x.array[dofs] = 0
        moving = [p for p in self.on(Velocity, Flux) if not p.homogeneous]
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
        self._impose_dirichlet_data()
        if not self.sealed.any():
            return super().solve(options)
        volumes = self._piece_integrals(forms.constant(self.mesh, 1))
        sources = (self.net_fluxes(self.sealed) / volumes)[record_of(self.domain).pieces[1]]
        self.source.x.array[self.data.cellwise.dofmap.list[:, 0]] = sources
        statistics = super().solve(options)
        levels = self.sealed * self._piece_integrals(self.p) / volumes
        self.p.x.array[:] -= self.constant_pressures(levels)
        return statistics

    @override
    def start_from(self, coarser: Scheme) -> None:
        # The equations are linear in sigma and p, so Newton's step does not depend on their guess.
        if self.picard is None and self.laws.forchheimer is None:
            return
        fields, mesh = coarser.fields(), self.mesh
        broken = forms.dg_space(mesh, self.degree + 1, (self.dim,))
        velocity, _ = transfer(fields["velocity"](), broken)
        sides = [(velocity, self.terms.ds(2 * self.degree + 1))]
        self.u.interpolate(velocity)
        self.u.x.scatter_forward()
        self.u_hat.x.array[:] = self.skeleton.project(self.u.function_space, sides)[1].x.array / 2
        self.u_hat.x.array[self.skeleton.dofs(np.flatnonzero(record_of(self.domain).exterior))] *= 2
        if self.g is not None:
            tensors = forms.dg_space(mesh, self.degree, (self.dim, self.dim))
            gradient = forms.cell_values(transfer(fields["velocity_gradient"](), tensors)[0])
            entries = forms.dg_space(mesh, self.degree, self.g.ufl_shape)
            self.g.interpolate(forms.from_cell_values(entries, gradient[..., :-1]))

    # What follows from the solution.

    def reaction(self, patches: Sequence[Patch], along: Expr) -> ufl.Form:
        """Integrate (S - p I) n times a vector, as the momentum residual of its projection.

        It is in exact balance with the loads, and includes the friction of unresolved layers.
        """
        values = [(along, patch.ds(degree=self.fine)) for patch in patches]
        return self._residual(*self.skeleton.project(self.u.function_space, values))

    def _residual(self, v: Expr, v_hat: Expr) -> ufl.Form:
        return self.momentum(self.velocities(v, v_hat), self.u) - self.body_load(v)

    @cached_property
    def _reactions(self) -> Expr:
        """The density of `reaction` on the boundary, at the solution."""
        return self.skeleton.dual(*self.skeleton.loads(self.u.function_space, self._residual))

    @override
    def traction(self, patch: Patch) -> Expr:
        if self.laws.symmetric:
            return self._reactions
        return self._reactions + self.transposed_traction(patch)

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        if self.laws.rheology is None:
            return super().fields()
        viscosity = self.laws.viscosity(self.velocity_gradient)
        return super().fields() | {"viscosity": self.field(viscosity, self.degree)}

    @override
    def accuracy_warnings(self) -> Iterator[str]:
        yield from super().accuracy_warnings()
        if isinstance(self.model, Flow) and isinstance(law := self.model.viscosity, PowerLaw):
            shear = float(self.mean(square(self.laws.strain(self.velocity_gradient)) / 2)) ** 0.5
            if 0 < shear < CUTOFF_MARGIN * law.cutoff:
                yield (
                    f"shear rates are near {shear:.2g}, and the power law levels off below "
                    f"{law.cutoff:.2g}; give PowerLaw a smaller cutoff"
                )

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p, _ = self.exact_fields(exact)
        dx, missed = self.dx(self.fine + 2), grad(u) - self.velocity_gradient
        return self.norms(
            velocity=square(u - self.u) * dx,
            pressure=square(p - self.p) * dx,
            velocity_gradient=square(missed) * dx,
            energy=self.energy_density(missed, u - self.u) * dx,
        )
