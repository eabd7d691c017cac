"""The scheme of Taylor and Hood (1973): a continuous velocity in P_k, and a pressure in P_k-1.

In 3D it has a thirtieth of the unknowns of the HDG scheme, and is the one for large meshes. Its
velocity is free of divergence only against continuous functions, so it is not pressure-robust.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad

from mixedflows.conditions import VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.discrete import ports
from mixedflows.discrete.scheme import Arrays, Recipe, Scheme
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, spaces
from mixedflows.fem.evaluation import nearest_values, values_at
from mixedflows.fem.forms import Expr, tangential
from mixedflows.models.flow import Flow
from mixedflows.models.registry import scheme
from mixedflows.runtime.parallel import maximum, synchronize, total
from mixedflows.schemes.taylor_hood import driver, fluxes
from mixedflows.schemes.taylor_hood.discretization import Discretization
from mixedflows.schemes.taylor_hood.pinches import find_pinch
from mixedflows.schemes.taylor_hood.terms import NO_FORM, OseenTerms
from mixedflows.solvers.assembled import LaggedAssembled
from mixedflows.solvers.problem import LinearSolvers, Options, Picard, Problem, Statistics

GRAD_DIV = 0.05
"""The weight of the grad-div term, over density |u| h. It is fitted."""

CELL_REYNOLDS = 30
"""Beyond this density |u| h / viscosity, for each degree of the pressure, the velocity wiggles."""

FEW_CELLS = 0.01
"""The fraction of the cells that may exceed it without a warning."""


@scheme(Flow, "taylor-hood", degree=2)
class TaylorHoodScheme(ViscousScheme[Flow]):
    """The scheme above, with the terms of `terms`.

    Attributes:
        p: The pressure less `static_pressure`.
        source: What div u must be. It is zero unless the data round a sealed piece have a net flux.
    """

    _method_name = "taylor-hood"
    supports_revolved = True

    def __init__(self, model: Flow, domain: Domain, degree: int, method: str | None) -> None:
        if degree < 2:
            raise InputError(f'method="taylor-hood" needs degree 2 or more, not {degree}')
        super().__init__(model, domain, degree, method)
        # With one viscosity, the transposed gradient is cheaper as a term on the curved walls.
        laws = self.laws
        uniform = laws.rheology is None and isinstance(laws.zero_shear_viscosity, fem.Constant)
        self._bent_walls = uniform and laws.symmetric
        self.laws = replace(laws, symmetric=not uniform)
        velocities = spaces.function_space(self.mesh, ("P", degree, (self.dim,)))
        self.u = spaces.function(velocities, name="velocity")
        self.p = spaces.function(spaces.function_space(self.mesh, ("P", degree - 1)), "pressure")
        self.unknowns = [self.u, self.p]
        self.source = spaces.function(self.data.cellwise)

    @classmethod
    @override
    def _geometry_order(cls, model: Flow, domain: Domain, degree: int) -> int:
        return degree  # Isoparametric, so that the velocity holds the linear functions.

    @override
    def _takes(self, patch: Patch) -> bool:
        return True

    @override
    def _bytes_needed(self) -> float:
        return bytes_needed(self.model, self.domain, self.degree)

    @property
    @override
    def fine(self) -> int:
        return 2 * self.degree + 2

    @property
    @override
    def velocity_gradient(self) -> Expr:
        return self._coordinates.grad(self.u)

    @property
    @override
    def pressure(self) -> Expr:
        return self.p + self.static_pressure

    @property
    @override
    def field_degree(self) -> int:
        return self.degree - 1

    # The equations.

    @cached_property
    def _uniform_force(self) -> bool:
        return isinstance(self.force, fem.Constant)

    @cached_property
    def _driving_force(self) -> Expr | None:
        """The part of the force that no static pressure balances: all, or that along periods."""
        if not self._uniform_force:
            return self.force
        if not len(lattice := record_of(self.domain).symmetry.lattice()):
            return None
        return forms.constant(self.mesh, self.force.value @ np.linalg.pinv(lattice) @ lattice)

    @cached_property
    def static_pressure(self) -> Expr:
        """The hydrostatic pressure of a uniform force, at the mean level of the open boundary.

        Without it, the flow would have to share its digits with the atmosphere. On curved cells,
        where P1 lacks the linear functions, gravity would also stir the fluid.
        """
        level = forms.constant(self.mesh, 0)
        static: Expr = level
        if self._uniform_force and self.force.value.any():
            centre = forms.constant(self.mesh, self.domain.bounds.mean(axis=0))
            weight = self.force
            if self._driving_force is not None:
                weight = forms.constant(self.mesh, weight.value - self._driving_force.value)
            static += dot(weight, ufl.SpatialCoordinate(self.mesh) - centre)
        opened = [patch for patch in self.patches if patch.fixes_level]
        if opened and (static is not level or not all(patch.homogeneous for patch in opened)):
            level.value = self._given_level(less=static)
        return static

    @cached_property
    def cell_size(self) -> fem.Function:
        """The diameter of each cell."""
        cells = np.arange(geometry.local(self.mesh, self.dim), dtype=np.int32)
        return forms.from_cell_values(self.data.cellwise, self.mesh.h(self.dim, cells))

    def terms(self, wind: Expr) -> OseenTerms:
        """Return the terms, with their coefficients taken at a velocity."""
        # At degree 2 in 3D, the grad-div term would double the time and the memory.
        affordable = self.dim == 2 or self.degree > 2
        return OseenTerms(
            mesh=self.mesh,
            coordinates=self._coordinates,
            axis_sides=geometry.sides(self.mesh, self._axis_facets),
            laws=self.laws,
            patches=self.patches,
            cell_size=self.cell_size,
            wind=wind,
            degree=self.degree,
            test_degree=self.degree,
            bent_walls=self._bent_walls,
            grad_div=forms.constant(self.mesh, GRAD_DIV) if affordable else None,
        )

    def momentum_load(self, terms: OseenTerms, v: Expr) -> ufl.Form:
        """Return all data of the momentum equation."""
        return self._forces(terms, v) + self._wind_loads(terms, v)

    def _forces(self, terms: OseenTerms, v: Expr) -> ufl.Form:
        form = NO_FORM
        if (force := self._driving_force) is not None:
            form += dot(force, v) * terms.dx(terms.test_degree + self.degree, force)
        for patch in self._open_patches:
            traction = self.given_traction(patch) + self.static_pressure * self.n
            form += dot(traction, v) * terms.ds(patch)
        return form

    def _wind_loads(self, terms: OseenTerms, v: Expr) -> ufl.Form:
        """Return the data that come with the terms' coefficients, and so may hold the wind."""
        normal = dot(terms.wind, self.n) * self.n
        form = terms.relaxation(terms.wind, v) + terms.inlet_relaxation(normal, v)
        for patch in self._moving_patches:
            form += terms.dirichlet_load(patch, self.given_velocity(patch), v)
        return form

    def mass_load(self, terms: OseenTerms, q: Expr) -> ufl.Form:
        """Return all data of the mass equation."""
        form = NO_FORM
        for patch in self._moving_patches:
            form += dot(self.given_velocity(patch), self.n) * q * terms.ds(patch)
        if self.sealed.any():
            form -= self.source * q * self.dx(self.degree)
        return form

    @property
    def _moving_patches(self) -> list[Patch]:
        return [patch for patch in self._dirichlet_patches if not patch.homogeneous]

    def residual(self, terms: OseenTerms, v: Expr, q: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Return the operator less the load, of the momentum and of the mass equation."""
        momentum = terms.momentum(self.u, v) + terms.divergence(v, self.p)
        mass = terms.divergence(self.u, q)
        return momentum - self.momentum_load(terms, v), mass - self.mass_load(terms, q)

    @cached_property
    def discretization(self) -> Discretization:
        """The equations, as the iterative solver takes them."""
        terms = self.terms(self.u)
        v, q = (ufl.TestFunction(unknown.function_space) for unknown in self.unknowns)
        return Discretization(
            u=self.u,
            p=self.p,
            terms=terms,
            loads=lambda: [
                self._forces(terms, v),
                self._wind_loads(terms, v),
                self.mass_load(terms, q),
            ],
            ports=ports.equations(self, self.u),
        )

    @override
    def problem(self) -> Problem:
        v, q = self.tests()
        picard = None
        wind: Expr = self.u
        if self.discretization.terms.nonlinear:
            copy = spaces.function(self.u.function_space)
            picard = Picard(forms.constant(self.mesh, 1), {self.u: copy})
            wind = picard.weight * self.u + (1 - picard.weight) * copy
        terms = self.terms(wind)
        operator = terms.momentum(self.u, v) + terms.divergence(v, self.p)
        operator += terms.divergence(self.u, q) - self._wind_loads(terms, v)
        measure = terms.ds(self.patches[0]) if self.patches else self.dx(0)
        nothing = forms.constant(self.mesh, 0) * q * measure  # Never empty.
        return Problem(
            unknowns=self.unknowns,
            operator=operator,
            load=self._forces(terms, v) + self.mass_load(terms, q) + nothing,
            fixed={self.p: self._pinned_pressures()},
            continuation=self.laws.continuation,
            picard=picard,
            ports=self.discretization.ports,
            viscous_term=self._viscous_term(self._coordinates.grad(v), terms.viscous_measure),
            linear_solvers=LinearSolvers(factorising=[LaggedAssembled]),
            advice=self._advice,
        )

    def _pinned_pressures(self) -> NDArray[np.intp]:
        """Choose a vertex in each sealed piece. Its owner may be another rank than its cell's."""
        dofmap = self.p.function_space.dofmap
        flags = np.bincount(dofmap.list[self._pinned_cells(), 0], minlength=len(self.p.x.array))
        return np.flatnonzero(synchronize(dofmap.index_map, flags, add=True))

    # Solving.

    @override
    def solve(self, options: Options) -> Statistics:
        self.require_held()
        self._spread_net_fluxes(self.source)
        statistics, left = driver.solve(self, self.discretization, options)
        self._algebraic_error = max(self._algebraic_error, left)
        if self.sealed.any():
            levels = self._sealed_means(self.pressure)
            self.p.x.array[:] -= levels[self.pressure_pieces()]
        return statistics

    @property
    @override
    def _advice(self) -> str:
        fed = any(patch.port and not patch.fixes_level for patch in self.patches)
        pressures = any(patch.tangential is VELOCITY for patch in self._open_patches)
        if self.laws.density is None or not (fed or (pressures and not self._moving_patches)):
            return super()._advice
        return (
            "give the inlet a profile by Velocity or Flux: under a FlowRate or a Pressure it is "
            'found, which Taylor-Hood elements fail at in fast flow, and method="hdg" does not. '
            f"Or {super()._advice}"
        )

    def pressure_pieces(self) -> NDArray[np.intp]:
        """Return for each local dof of the pressure the piece of the domain that it lies in."""
        piece = np.zeros(len(self.p.x.array), np.intp)
        piece[self.p.function_space.dofmap.list] = record_of(self.domain).pieces[1][:, None]
        return piece

    @override
    def start_from(self, coarser: Scheme) -> None:
        if not self.discretization.terms.nonlinear:
            return
        fields = coarser.fields()
        for unknown in self.unknowns:
            space = unknown.function_space
            nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
            degree = space.ufl_element().degree
            guess = _on_straight_cells(coarser, fields[unknown.name](), degree)
            values, inside = values_at(guess, nodes)
            # A node outside those cells lies at a curved wall, where the fluid starts from rest.
            if unknown is self.p and total(self.mesh.comm, ~inside):
                values[~inside] = nearest_values(guess, nodes[~inside])
            unknown.x.array[: values.size] = values.ravel()
            unknown.x.scatter_forward()
        self.p.x.array[:] -= forms.interpolate(self.p.function_space, self.static_pressure).x.array

    # What follows from the solution.

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        def pressure() -> fem.Function:
            linear = isinstance(self.static_pressure, fem.Constant)
            linear = linear or not mapping.is_curved(self.mesh)
            degree = self.field_degree if linear else self.degree
            space = spaces.function_space(self.mesh, ("P", degree))
            return forms.interpolate(space, self.pressure)

        return (
            super().fields()
            | self._further_fields()
            | {"pressure": Recipe(self.pressure, pressure)}
        )

    @override
    def surface_gradient(self, patch: Patch) -> Expr:
        if patch.tangential is not VELOCITY or patch.condition.rank:
            return super().surface_gradient(patch)
        n = self.n  # The velocity is (u.n) n, though the scheme holds that only weakly.
        normal = ufl.outer(n, tangential(dot(n, grad(self.u)), n))
        return normal + dot(self.u, n) * forms.curvature(self.mesh)

    @override
    def traction(self, patch: Patch) -> Expr:
        """Take the stress where it is given, and elsewhere Nitsche's flux.

        That is in exact balance with the loads, and converges faster than the stress of u.
        """
        terms = self.discretization.terms
        missed = self.u - self.given_velocity(patch)
        transposed = self.transposed_traction(patch)
        if VELOCITY not in {patch.normal, patch.tangential}:
            return self.given_traction(patch) - terms.inflow(patch) * self.u + transposed
        flux = terms.viscous_traction(self.u) - self.pressure * self.n
        flux -= (terms.penalty(patch) + terms.inflow(patch) + terms.inlet_weight(patch)) * missed
        if not self.laws.symmetric:
            flux += transposed
        traction = patch.constrained(flux, self.n)
        if patch.is_open:
            return traction + self.given_traction(patch)
        return traction - terms.friction(patch) * tangential(self.u, self.n)

    @cached_property
    def shaped_walls(self) -> list[Patch]:
        """The pieces of the boundary that have a given velocity, and a shape that is known."""
        record = record_of(self.domain)
        if not record.shapes:
            return []
        facets = np.flatnonzero(record.parts.mask(tuple(record.shapes)))
        walls = [patch.within(facets) for patch in self._dirichlet_patches]
        return [wall for wall in walls if self.mesh.comm.allreduce(len(wall.facets))]

    @override
    def _adjoint_datum(self, patches: Sequence[Patch], along: Expr) -> Arrays:
        """Give it at the quadrature points of `shaped_walls`. Elsewhere J' imposes it, weakly."""
        if not self.shaped_walls:
            return {}
        sides = np.concatenate([wall.sides for wall in self.shaped_walls])
        facets = np.concatenate([wall.facets for wall in self.shaped_walls])
        values, _ = forms.on_quadrature_points(self.mesh, along, sides, self.fine)
        values[~np.isin(facets, np.concatenate([patch.facets for patch in patches]))] = 0
        return {self.u: values}

    @override
    def _outflow(self, sides: NDArray) -> ufl.Form:
        return fluxes.outflow(self, sides)

    @override
    def accuracy_warnings(self) -> Iterator[str]:
        yield from super().accuracy_warnings()
        if place := find_pinch(self.domain):
            yield (
                f"the fluid touches itself in a vertex or an edge near {place}, and Taylor-Hood "
                'elements leak there. Give each side its own vertices, or use method="hdg"'
            )
        if self.laws.density is None:
            return
        viscosity, drag, momentum = self.discretization.cell_coefficients()
        size = forms.cell_values(self.cell_size)[: len(drag), 0, 0]
        reynolds = momentum * size / (viscosity + drag * size**2)
        limit = CELL_REYNOLDS * self.field_degree
        if total(self.mesh.comm, reynolds > limit) > FEW_CELLS * self.domain.num_cells:
            largest = maximum(self.mesh.comm, reynolds)
            place = geometry.describe_first(
                self.mesh, self.dim, np.flatnonzero(reynolds == largest)
            )
            yield (
                f"the cells are coarse for this flow: density |u| h / viscosity is {largest:.0f} "
                f"at {place}, and Taylor-Hood elements lose accuracy above {limit}. Refine the "
                'mesh, or use method="hdg" if it fits'
            )


def _on_straight_cells(scheme: Scheme, field: fem.Function, degree: int) -> fem.Function:
    """Carry a field to the straight cells, in which points are found a hundred times faster."""
    straight = record_of(scheme.domain).straight
    if straight is None:
        return field
    shape = field.ufl_shape
    broken = forms.interpolate(forms.dg_space(scheme.mesh, degree, shape), field)
    return forms.from_cell_values(
        forms.dg_space(straight.mesh, degree, shape), forms.cell_values(broken)
    )


def bytes_needed(model: Flow, domain: Domain, degree: int) -> float:
    """Forecast the peak memory of an iterative solve, from that measured at degree 2 in 3D."""
    entries = math.comb(degree + domain.dim, degree) ** 2 * domain.dim / 300
    return domain.num_cells * entries * (7000 if model.density else 5000)
