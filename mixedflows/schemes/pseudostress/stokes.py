"""Stokes flow in pseudostress form, after Gatica, Márquez and Sánchez."""

from collections.abc import Mapping
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import div, grad, tr

from mixedflows.domain.domain import Domain
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.models.base import Exact
from mixedflows.models.registry import scheme
from mixedflows.models.stokes import Stokes
from mixedflows.schemes.pseudostress.base import Pseudostress


@scheme(Stokes)
class StokesScheme(Pseudostress[Stokes]):
    """The scheme in sigma = viscosity grad u - p I and u."""

    @property
    @override
    def dofs(self) -> int:
        return super().dofs + int(self.closed)  # The multiplier of the mean pressure counts.

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p, sigma = self.exact_fields(exact)
        dx = self.dx(self.fine + 2)
        found = self.norms(
            velocity=square(u - self.u) * dx,
            pressure=square(p - self.pressure) * dx,
            pseudostress=(square(sigma - self.sigma) + square(div(sigma - self.sigma))) * dx,
            energy=self.energy_squared(grad(u) - self.velocity_gradient, u - self.u),
        )
        unknowns = "velocity", "pseudostress", *(["pressure"] if self.method else [])
        return {**found, "total": float(np.linalg.norm([found[name] for name in unknowns]))}


@scheme(Stokes, "three-field")
class ThreeField(StokesScheme):
    """The scheme with the pressure as an unknown, in discontinuous P_k."""

    def __init__(self, model: Stokes, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        self.p = fem.Function(forms.dg_space(self.mesh, degree), name="pressure")
        self.set_unknowns(*self.rows, self.u, self.p)

    @property
    @override
    def pressure(self) -> Expr:
        return self.p

    @property
    def mismatch(self) -> Expr:
        """The residual of the pressure's definition: r = p + tr(sigma) / d."""
        return self.p + tr(self.sigma) / self.dim

    def pressure_term(self, tau: Expr, q: Expr) -> ufl.Form:
        """(kappa / mu) (p + tr(sigma) / d, q + tr(tau) / d).

        They take kappa = mu, for mu = viscosity / 2 = 1. The weight 1 / mu is the same there,
        and has the units of the other terms.
        """
        weighted = 2 / self.laws.zero_shear_viscosity * self.mismatch
        return (
            weighted
            * (q + tr(tau) / self.dim)
            * self.dx(2 * self.degree + 2, self.laws.zero_shear_viscosity)
        )

    @override
    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        operator, load = super().cell_terms(test, tau)
        return operator + self.pressure_term(tau, test[self.p]), load

    @property
    @override
    def weak_gradient(self) -> Expr:
        return (
            self.velocity_gradient
            + 2 / self.laws.zero_shear_viscosity * self.mismatch * self.identity / self.dim
        )

    @cached_property
    @override
    def pressure_mode(self) -> dict[fem.Function, NDArray]:
        return {**super().pressure_mode, self.p: -np.ones_like(self.p.x.array)}
