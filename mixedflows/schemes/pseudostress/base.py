"""The pseudostress-velocity mixed method, after Cai, Tong, Vassilevski and Wang (2010).

With G the velocity gradient that the pseudostress sigma stands for, and R(u) the drag, it solves

    (G, tau) + (u, div tau) - <tau n, phi>_N = <tau n, g>_D
    (div sigma - R(u), v) = -(f, v)
    <sigma n, psi>_N = <t, psi>_N

Each row of sigma is in RT_k and u is in discontinuous P_k. D is the Dirichlet boundary. On
the Neumann boundary N, the multiplier phi is the velocity's trace, in P_k on each facet.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh
from numpy.typing import NDArray
from ufl import div, dot, inner, tr

from mixedflows.conditions import VELOCITY, slips
from mixedflows.data.patches import Patch, on_curved_part
from mixedflows.discrete import reconstruction
from mixedflows.discrete.scheme import size
from mixedflows.domain.domain import Domain
from mixedflows.fem import forms, spaces
from mixedflows.fem.forms import Expr, tangential
from mixedflows.models.viscous import ViscousModel
from mixedflows.schemes.pseudostress.stress import StressScheme
from mixedflows.solvers.problem import Options, Problem, Statistics

NO_UPWINDING_ADVICE = (
    'use method="hdg", which is upwinded. This scheme is not, so it needs a finer mesh or a higher '
    "degree. At a high Reynolds number there may also be no steady flow"
)


class Pseudostress[M: ViscousModel](StressScheme[M]):
    """The scheme above, in which G follows from sigma unless a subclass makes it an unknown.

    Attributes:
        rows: The rows of sigma. Each has a space of its own, because DOLFINx 0.11 assembles wrong
            signs where a mixed Raviart-Thomas trial space meets another test space.
        phi: The velocity on the Neumann boundary, or None if there is none.
    """

    advice = NO_UPWINDING_ADVICE

    def __init__(self, model: M, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        space = spaces.function_space(self.mesh, ("RT", degree + 1))
        self.rows = [spaces.function(space.clone(), name=f"sigma{i}") for i in range(self.dim)]
        self.sigma = ufl.as_tensor(self.rows)
        self.phi: fem.Function | None = None
        if neumann := [patch for patch in self.patches if not patch.is_dirichlet]:
            facets = np.sort(np.concatenate([patch.facets for patch in neumann]))
            surface, entity_map, *_ = create_submesh(self.mesh, self.dim - 1, facets)
            self.entity_maps.append(entity_map)
            space = forms.dg_space(surface, degree, (self.dim,))
            self.phi = fem.Function(space, name="boundary_velocity")
        self.set_unknowns(*self.rows, self.u)

    @classmethod
    @override
    def _why_not_curved(cls, model: M, domain: Domain, degree: int) -> str | None:
        if domain.dim == 3 and degree == 1:
            return (
                "on curved tetrahedra a pseudostress of degree 1 cannot hold a constant pressure; "
                'use degree 2, or method="hdg"'
            )
        if on_curved_part(domain, model.boundary, slips):
            return (
                "Slip on a curved wall needs the wall's curvature, which the cells of a "
                'pseudostress scheme are of too low an order to give; use method="hdg"'
            )
        return None

    @classmethod
    @override
    def _geometry_order(cls, model: M, domain: Domain, degree: int) -> int:
        # sigma = I must stay in the space, and its pull-back has degree (d - 1) (order - 1).
        return degree // (domain.dim - 1) + 1

    def set_unknowns(self, *in_cells: fem.Function) -> None:
        """List the unknowns, with phi after those of the cells."""
        self.unknowns = [*in_cells] if self.phi is None else [*in_cells, self.phi]

    @property
    @override
    def velocity_gradient(self) -> Expr:
        viscous = ufl.dev(self.sigma + self.laws.momentum_flux(self.u))
        return viscous / self.laws.zero_shear_viscosity + self.dilation * self.identity

    @property
    def weak_gradient(self) -> Expr:
        """All that is tested with tau in the first equation: G, and any stabilising term."""
        return self.velocity_gradient

    @property
    @override
    def boundary_velocity(self) -> Expr:
        return self.phi

    # The equations.

    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Return the operator and the load of the equations, less their boundary terms."""
        v = test[self.u]
        operator = self.gradient_term(tau) + self.divergence_terms(tau, v)
        return operator + self.drag_term(v), self.force_term(v)

    def gradient_term(self, tau: Expr) -> ufl.Form:
        """(G, tau)."""
        dx = self.dx(self.field_degree + self.degree + 1, self.laws.zero_shear_viscosity)
        return inner(self.velocity_gradient, tau) * dx

    def drag_term(self, v: Expr) -> ufl.Form:
        """-(R(u), v)."""
        if self.laws.darcy is None:
            return ufl.Form([])
        return -inner(self.laws.drag(self.u), v) * self.dx(self.drag_degree, *self.laws.drag_data)

    @property
    def drag_degree(self) -> int:
        """The quadrature degree of the drag, where its data are constant."""
        return 2 * self.degree

    def divergence_terms(self, tau: Expr, v: Expr) -> ufl.Form:
        """(u, div tau) + (div sigma, v)."""
        return (inner(self.u, div(tau)) + inner(div(self.sigma), v)) * self.dx(2 * self.degree)

    def force_term(self, v: Expr) -> ufl.Form:
        """-(f, v)."""
        return -inner(self.force, v) * self.dx(2 * self.degree, self.force)

    def boundary_terms(self, patch: Patch, tau: Expr, psi: Expr) -> tuple[ufl.Form, ufl.Form]:
        """Return the operator and the load that one condition adds."""
        ds = patch.ds(degree=self.fine)
        n = self.n
        phi = self.boundary_velocity
        if patch.is_dirichlet:
            return ufl.Form([]), inner(dot(tau, n), patch.value) * ds
        trace = phi
        if patch.normal is VELOCITY:
            trace = tangential(phi, n)
        elif patch.tangential is VELOCITY:
            trace = dot(phi, n) * n
        imposed = self.boundary_residual(patch, trace)
        if trace is not phi:  # Any weight of the right units makes the rest of phi zero.
            imposed += (
                self.laws.zero_shear_viscosity / forms.cell_diameter(self.mesh) * (phi - trace)
            )
        operator = -(inner(dot(tau, n), trace) + inner(imposed, psi)) * ds
        return operator, -inner(self.given_traction(patch), psi) * ds

    @override
    def problem(self) -> Problem:
        test = dict(zip(self.unknowns, self.tests(), strict=True))
        tau = ufl.as_tensor([test[row] for row in self.rows])
        terms = [self.cell_terms(test, tau)]
        terms += [self.boundary_terms(patch, tau, test.get(self.phi)) for patch in self.patches]
        viscosity = self.laws.viscosity(self.velocity_gradient)
        return Problem(
            unknowns=self.unknowns,
            operator=sum(operator for operator, _ in terms),
            load=sum(load for _, load in terms),
            nullspace=self.pressure_mode if self.closed else {},
            cell_mode=self.pressure_mode,
            mode_weight=tr(tau) / viscosity * self.dx(self.degree + 1),
            continuation=self.laws.continuation,
            momentum=None if self.laws.density is None else self.laws.density * self.u,
            advice=self.advice,
            entity_maps=self.entity_maps,
        )

    @override
    def solve(self, options: Options) -> Statistics:
        self.prepare()
        statistics = super().solve(options)
        if self.closed:
            level = float(self.mean(self.pressure))
            for unknown, mode in self.pressure_mode.items():
                unknown.x.array[:] += level * mode
        return statistics

    @override
    def _outflow(self, sides: NDArray) -> ufl.Form:
        """Take the trace from (G, tau) + (u, div tau) = <tau n, trace>, with tau n = n there."""
        cells, *rows = reconstruction.normal_lifts(self, sides, list(self.n))
        tau = ufl.as_tensor(rows)
        return (inner(self.weak_gradient, tau) + dot(self.u, div(tau))) * cells

    @cached_property
    def pressure_mode(self) -> dict[fem.Function, NDArray]:
        """The change of the unknowns that lowers the pressure by one: sigma = I."""
        axes = (forms.constant(self.mesh, axis) for axis in np.eye(self.dim))
        return {
            row: forms.interpolate(row.function_space, axis).x.array
            for row, axis in zip(self.rows, axes, strict=True)
        }

    @property
    @override
    def dofs(self) -> int:
        return sum(
            size(unknown) for unknown in self.unknowns if unknown.function_space.mesh is self.mesh
        )
