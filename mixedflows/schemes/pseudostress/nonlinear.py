"""The pseudostress method for quasi-Newtonian Brinkman flow, after Munar and Sequeira.

To the equations of `base` it adds the velocity gradient t, trace-free and in discontinuous P_k:

    (sigma - mu(|t|) t, s) = 0
"""

from collections.abc import Mapping
from typing import override

import ufl
from dolfinx import fem
from ufl import div, inner

from mixedflows.domain.domain import Domain
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, trace_free
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.models.registry import scheme
from mixedflows.schemes.pseudostress.base import Pseudostress
from mixedflows.schemes.pseudostress.gradient import MONOTONICITY_ADVICE, GradientScheme
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options, Problem, Statistics

AUGMENTATION = 1.2
"""Kappa times mu(0). For the law of Munar and Sequeira's tables, this gives their 0.4."""


@scheme(NonlinearBrinkman)
class NonlinearScheme(GradientScheme, Pseudostress[NonlinearBrinkman]):
    """The scheme in t, sigma and u. Its Jacobian is symmetric."""

    advice = MONOTONICITY_ADVICE

    def __init__(
        self, model: NonlinearBrinkman, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        self.set_unknowns(self.t, *self.rows, self.u)

    def law_term(self, s: Expr) -> ufl.Form:
        """(dev sigma - mu(|t|) t, s)."""
        return inner(self.law_residual(self.sigma), s) * self.dx(4 * self.degree + 2)

    @override
    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        linear, load = super().cell_terms(test, tau)
        return self.law_term(trace_free(test[self.t])) + linear, load

    @property
    @override
    def dofs(self) -> int:
        return super().dofs + int(self.closed)  # The multiplier of the mean pressure counts.


@scheme(NonlinearBrinkman, "augmented")
class Augmented(NonlinearScheme):
    """Munar and Sequeira's scheme in t and sigma, with u = (f + div sigma) / alpha eliminated.

    For k > 0 its Jacobian is not symmetric.

    Attributes:
        kappa: The weight of the law in the equation of sigma.
    """

    def __init__(
        self, model: NonlinearBrinkman, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        self.set_unknowns(self.t, *self.rows)
        self.kappa = forms.constant(self.mesh, AUGMENTATION / self.zero_shear_viscosity)

    @property
    @override
    def weak_gradient(self) -> Expr:
        return self.velocity_gradient + self.kappa * self.law_residual(self.sigma)

    @override
    def _in_unknowns(self, form: ufl.Form) -> ufl.Form:
        return ufl.replace(form, {self.u: (self.force + div(self.sigma)) / self.alpha})

    def over_drag(self, value: Expr, v: Expr) -> ufl.Form:
        """(value / alpha, v)."""
        return inner(value, v) / self.alpha * self.dx(2 * self.degree, self.alpha, value)

    @override
    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        law = self.law_term(trace_free(test[self.t]) + self.kappa * tau)
        momentum = sum(self.over_drag(div(row), div(test[row])) for row in self.rows)
        return law + self.gradient_term(tau) + momentum, -self.over_drag(self.force, div(tau))

    @override
    def solve(self, options: Options) -> Statistics:
        statistics = super().solve(options)
        [v] = ufl.TestFunctions(ufl.MixedFunctionSpace(self.u.function_space))
        projection = Problem(
            unknowns=[self.u],
            operator=inner(self.u, v) * self.dx(2 * self.degree),
            load=self.over_drag(self.force, v) + self.over_drag(div(self.sigma), v),
        )
        with Solver(projection, Options("direct")) as solver:
            solver.solve()
        return statistics
