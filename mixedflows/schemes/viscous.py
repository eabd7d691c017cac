"""What all schemes for viscous flow share, whatever their spaces."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import div, dot, grad, inner, tr

from mixedflows.conditions import (
    Condition,
    Flux,
    Outlet,
    Patch,
    Pressure,
    PseudoTraction,
    Slip,
    Velocity,
)
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, isotropic, square, tangential
from mixedflows.models.base import Exact
from mixedflows.models.laws import laws_of
from mixedflows.models.viscous import ViscousModel
from mixedflows.parallel import warn
from mixedflows.schemes import diagnostics, pieces
from mixedflows.schemes.base import Scheme

OPEN = Outlet, PseudoTraction, Pressure
"""The conditions that fix the level of the pressure."""

IMBALANCE = 1e-3
"""The share of the gross flux of Dirichlet data that may fail to cancel without a warning."""


class ViscousScheme[M: ViscousModel](Scheme[M]):
    """A scheme with a velocity u, a velocity gradient G and a pressure p.

    Attributes:
        laws: The model's viscosity, drag and convection.
        u: The velocity.
    """

    u: fem.Function

    def __init__(self, model: M, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        self.laws = laws_of(model, self.data)
        self.identity = ufl.Identity(self.dim)

    @property
    @abstractmethod
    def velocity_gradient(self) -> Expr:
        """G."""

    @property
    @abstractmethod
    def pressure(self) -> Expr:
        """The pressure."""

    @property
    @abstractmethod
    def field_degree(self) -> int:
        """The polynomial degree of G and p."""

    # The conditions.

    @cached_property
    def closed(self) -> bool:
        """Whether no condition fixes the level of the pressure."""
        return not self.on(*OPEN)

    def given_velocity(self, patch: Patch) -> Expr:
        """Return the components of the velocity that a condition fixes, with zero for the rest."""
        if isinstance(patch.condition, Flux):
            return patch.value * self.n
        return patch.value if isinstance(patch.condition, Velocity) else ufl.zero(self.dim)

    def given_traction(self, patch: Patch) -> Expr:
        """Return the Neumann datum of a condition, as a vector."""
        return -patch.value * self.n if isinstance(patch.condition, Pressure) else patch.value

    def net_fluxes(self, closed: NDArray[np.bool_]) -> NDArray[np.float64]:
        """Integrate the given u.n round the flagged pieces, and warn if it does not cancel."""
        given = [(self.given_velocity(p), p.ds(degree=self.fine)) for p in self.on(Velocity, Flux)]
        if not given:
            return np.zeros(len(closed))
        net, gross, speed = (
            closed * pieces.integrals(self.domain, cells)
            for cells in forms.integrate_by_cell(
                self.data.cellwise,
                lambda z: sum(dot(g, self.n) * z * ds for g, ds in given),
                lambda z: sum(abs(dot(g, self.n)) * z * ds for g, ds in given),
                lambda z: sum(ufl.sqrt(square(g)) * z * ds for g, ds in given),
            )
        )
        for i in np.flatnonzero(abs(net) > IMBALANCE * gross + 1e-10 * speed)[:1]:
            warn(
                self.mesh.comm,
                f"the velocity data have a net outward flux of {net[i]:.4g}, beside {gross[i]:.4g} "
                "in and out; it is spread evenly as a source. Balance them, or add an Outlet",
            )
        return net

    def require_held(self) -> None:
        """Refuse conditions that leave the fluid in a piece of the domain free to drift."""
        count, piece = record_of(self.domain).pieces
        held = np.zeros((count, self.dim, self.dim))  # Its null vectors are the free translations.
        for patch in self.on(Velocity, Flux):
            held[piece[patch.sides[:, 0]]] = np.eye(self.dim)
        for patch in self.on(Slip, Pressure):
            normals = geometry.unit_normals(self.mesh, patch.facets)
            fixed = normals[:, :, None] * normals[:, None]
            if isinstance(patch.condition, Pressure):
                fixed = np.eye(self.dim) - fixed
            np.add.at(held, piece[patch.sides[:, 0]], fixed)
        free = np.linalg.eigvalsh(self.mesh.comm.allreduce(held))[:, 0] < 1e-8
        if mapping.is_curved(self.mesh) and self.on(Slip):
            turning = pieces.free_to_turn(self.domain, self.on(Slip, Pressure))
            free |= turning & ~pieces.touched(self.domain, self.on(Velocity, Flux))
        if free.any() and self.laws.darcy is not None:
            alpha = isotropic(self.laws.darcy(ufl.zero(self.dim)))
            [drag] = forms.integrate_by_cell(
                self.data.cellwise, lambda z: alpha * z * self.dx(0, alpha)
            )
            free &= pieces.integrals(self.domain, drag) == 0
        why = "without drag, a Velocity is needed on part of the boundary"
        pieces.refuse_pieces(self.domain, free, why)

    # What follows from the solution.

    @property
    def stress(self) -> Expr:
        """The Cauchy stress: viscosity (G + G^T) - p I."""
        gradient = self.velocity_gradient
        shear = self.laws.viscosity(gradient) * (gradient + gradient.T)
        return shear - self.pressure * self.identity

    def surface_gradient(self, patch: Patch) -> Expr:
        """Return the derivatives of u along the boundary, which are exact where u is given."""
        given = isinstance(patch.condition, Velocity)
        return tangential(grad(patch.value) if given else self.velocity_gradient, self.n)

    def transposed_traction(self, patch: Patch) -> Expr:
        """Return viscosity (grad u)^T n, which is made of derivatives along the boundary alone."""
        along = self.surface_gradient(patch)
        viscosity = self.laws.viscosity(self.velocity_gradient)
        return viscosity * (dot(self.n, along) - tr(along) * self.n)

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        degree = self.field_degree
        return {
            "velocity": lambda: self.u,
            "pressure": self.field(self.pressure, degree),
            "velocity_gradient": self.field(self.velocity_gradient, degree),
            "vorticity": self.field(ufl.skew(self.velocity_gradient), degree),
            "stress": self.field(self.stress, degree),
        }

    @override
    def accuracy_warnings(self) -> Iterator[str]:
        yield from diagnostics.force_along_constant_pressure(self, self.on(*OPEN))

    def exact_pseudostress(self, u: Expr, p: Expr) -> Expr:
        """Return sigma = S - density u (x) u - p I."""
        return self.laws.viscous_stress(grad(u)) - self.laws.momentum_flux(u) - p * self.identity

    def exact_fields(self, exact: Exact) -> tuple[Expr, Expr, Expr]:
        """Return u, p and sigma of a known solution, at the scheme's own level of the pressure."""
        u, p = self.exact(exact)
        if self.closed:
            p = p - self.mean(p)
        return u, p, self.exact_pseudostress(u, p)

    @override
    def manufacture(self, exact: Exact) -> Mapping[str | type[Condition], Expr]:
        (u, p), laws, n = self.exact(exact), self.laws, self.n
        sigma = self.exact_pseudostress(u, p)
        return {
            "force": laws.drag(u) - div(sigma),
            Velocity: u,
            Flux: dot(u, n),
            PseudoTraction: dot(sigma, n),
            Outlet: laws.viscosity(grad(u)) * dot(grad(u), n) - p * n,
            Pressure: p - dot(n, dot(laws.viscous_stress(grad(u)), n)),
        }

    @cached_property
    def energy_weights(self) -> tuple[Expr, Expr]:
        """The weights of |G|^2 and |u|^2 in the energy norm.

        They are the viscosity, and the drag coefficient plus viscosity / L^2 with L the domain's
        diameter. That last share makes it a norm, which a uniform flow does not slip through.
        """
        viscosity = self.laws.viscosity(self.velocity_gradient)
        least = viscosity * forms.constant(self.mesh, self.domain.diameter**-2)
        if (resistance := self.laws.resistance(self.u)) is None:
            return viscosity, least
        return viscosity, resistance + (least * self.identity if resistance.ufl_shape else least)

    def energy_density(self, gradient: Expr, u: Expr) -> Expr:
        """Return the integrand of the squared energy norm of a velocity and its gradient."""
        viscosity, drag = self.energy_weights
        return viscosity * square(gradient) + inner(drag * u, u)

    def energy_squared(self, gradient: Expr, u: Expr) -> ufl.Form:
        """Return the square of the energy norm of a velocity and its gradient."""
        return self.energy_density(gradient, u) * self.dx(self.fine)

    @override
    def energy(self) -> float:
        return self.norms(energy=self.energy_squared(self.velocity_gradient, self.u))["energy"]
