"""Convective Brinkman-Forchheimer flow, Navier-Stokes flow included, in pseudostress form."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, override

import ufl
from dolfinx import fem
from ufl import dev, div, grad, inner, skew

from mixedflows.data.values import Range, is_zero
from mixedflows.domain.domain import Domain
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.models.base import Exact
from mixedflows.models.brinkman_forchheimer import BrinkmanForchheimer
from mixedflows.models.registry import scheme
from mixedflows.schemes.pseudostress.base import Pseudostress
from mixedflows.solvers.problem import Problem


@scheme(BrinkmanForchheimer)
class ConvectiveScheme(Pseudostress[BrinkmanForchheimer]):
    """The scheme in sigma = viscosity grad u - u (x) u - p I and u.

    Attributes:
        inertia: A factor of both nonlinear terms, which is below one only during continuation.
    """

    def __init__(
        self, model: BrinkmanForchheimer, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        data = self.data
        self.nu = data("viscosity", model.viscosity, 0, Range.POSITIVE)
        self.permeability = data("permeability", model.permeability, 0, Range.POSITIVE_OR_INFINITE)
        self.forchheimer = data("forchheimer", model.forchheimer, 0, Range.NONNEGATIVE)
        self.exponent = forms.constant(self.mesh, model.power / 2 - 1)
        self.inertia = forms.constant(self.mesh, 1)
        self.coefficients = [self.nu]

    @override
    def viscosity(self, gradient: Expr) -> Expr:
        return self.nu

    @override
    def resistance(self, u: Expr) -> Expr:
        darcy = self.nu / self.permeability
        if is_zero(self.model.forchheimer) and not self.model.convection:
            return darcy  # The problem is linear.
        # The derivative of |u|^(power - 2) u is zero at u = 0, but would be computed as 0 / 0.
        return darcy + self.inertia * self.forchheimer * (square(u) + 1e-200) ** self.exponent

    @override
    def momentum_flux(self, u: Expr) -> Expr:
        return self.inertia * ufl.outer(u, u) if self.model.convection else super().momentum_flux(u)

    @property
    @override
    def gradient(self) -> Expr:
        viscous = dev(self.sigma + self.momentum_flux(self.u))
        return viscous / self.nu + self.dilation * self.identity

    @property
    @override
    def field_degree(self) -> int:
        return max(self.degree + 1, 2 * self.degree * self.model.convection)

    def drag_term(self, v: Expr) -> ufl.Form:
        """-(R(u), v)."""
        dx = self.dx(4 * self.degree, self.nu, self.permeability, self.forchheimer)
        return -inner(self.drag(self.u), v) * dx

    @override
    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        v = test[self.u]
        operator = self.gradient_term(tau) + self.divergence_terms(tau, v) + self.drag_term(v)
        return operator, self.force_term(v)

    @override
    def problem(self) -> Problem:
        advice = (
            "use a finer mesh or a higher degree: the scheme has no upwinding, so the mesh must "
            "resolve the flow. At a high Reynolds number there may also be no steady flow"
        )
        return replace(super().problem(), continuation=self.inertia, advice=advice)

    @override
    def start_from(self, coarser: Self) -> None:
        # The equations are linear in sigma, so Newton's step does not depend on its first guess.
        for velocity in self.u, self.phi:
            if velocity is not None:
                self.copy_from(coarser.u, velocity)

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p, sigma = self.exact_fields(exact)
        gradient, stress = grad(u), self.nu * (grad(u) + grad(u).T) - p * self.identity
        dx = self.dx(max(self.fine, 8))
        found = self.norms(
            velocity=square(u - self.u) ** 2 * dx,
            pressure=square(p - self.pressure) * dx,
            pseudostress=square(sigma - self.sigma) * dx,
            divergence=square(div(sigma - self.sigma)) ** (2 / 3) * dx,
            velocity_gradient=square(gradient - self.gradient) * dx,
            vorticity=square(skew(gradient - self.gradient)) * dx,
            stress=square(stress - self.stress) * dx,
            energy=self.energy_squared(gradient - self.gradient, u - self.u),
        )
        found["velocity"] **= 1 / 2  # The norm of L^4.
        found["pseudostress"] += found.pop("divergence") ** (3 / 2)  # That of L^(4/3).
        return {**found, "total": found["pseudostress"] + found["velocity"]}
