"""Brinkman flow of a fluid whose viscosity mu depends on the velocity gradient t.

To the equations of `pseudostress` it adds t as an unknown, free of trace and in discontinuous P_k:

    (sigma - mu(|t|) t, s) = 0
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self, override

import numpy as np
import ufl
from dolfinx import fem
from ufl import dev, div, grad, inner

from mixedflows.data.values import Range, check
from mixedflows.domain.domain import Domain
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.models.base import Exact
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.models.registry import scheme
from mixedflows.models.viscosity import express, value_at
from mixedflows.schemes.pseudostress.base import Pseudostress
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Options, Problem, Statistics

ADVICE = "check that the stress, viscosity(s) * s, grows with s = |grad u|"


@scheme(NonlinearBrinkman)
class NonlinearScheme(Pseudostress[NonlinearBrinkman]):
    """The scheme in t, sigma and u. Its Jacobian is symmetric.

    Attributes:
        t: The entries of the velocity gradient, row by row, but for the last.
        at_rest: The viscosity mu(0).
        share: Continuation raises it from 0, where the viscosity is mu(0), to 1.
    """

    def __init__(
        self, model: NonlinearBrinkman, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        space = forms.dg_space(self.mesh, degree, (self.dim**2 - 1,))
        self.t = fem.Function(space, name="gradient")
        self.unknowns.insert(0, self.t)
        name, allowed = "drag", Range.NONNEGATIVE
        if method:
            name, allowed = f"with method={method!r}, drag", Range.POSITIVE
            check(name, model.drag, allowed)
        self.alpha = self.data(name, model.drag, 0, allowed)
        self.at_rest = value_at(model.viscosity, 0)
        self.share = forms.constant(self.mesh, 1)
        self._s = forms.constant(self.mesh, 0)
        self._law = express(self.mesh, model.viscosity, self._s)

    @override
    def viscosity(self, gradient: Expr) -> Expr:
        return ufl.replace(self._law, {self._s: magnitude(gradient)})

    @override
    def resistance(self, u: Expr) -> Expr:
        return self.alpha

    @property
    @override
    def gradient(self) -> Expr:
        return trace_free(self.t) + self.dilation * self.identity

    @property
    def pseudostress(self) -> Expr:
        """The sigma that errors are measured for."""
        return self.sigma

    @property
    def staged_viscosity(self) -> Expr:
        """mu(share^6 |t|). The power lets short stages reach down through decades of shear."""
        return self.viscosity(self.share**6 * self.gradient)

    def law_residual(self, sigma: Expr) -> Expr:
        """Return dev sigma - mu(|t|) t."""
        return dev(sigma) - self.staged_viscosity * trace_free(self.t)

    def law_term(self, s: Expr) -> ufl.Form:
        """(dev sigma - mu(|t|) t, s)."""
        return inner(self.law_residual(self.sigma), s) * self.dx(4 * self.degree + 2)

    def drag_term(self, v: Expr) -> ufl.Form:
        """-(alpha u, v)."""
        return -inner(self.drag(self.u), v) * self.dx(2 * self.degree, self.alpha)

    @override
    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        s, v = trace_free(test[self.t]), test[self.u]
        linear = self.gradient_term(tau) + self.divergence_terms(tau, v) + self.drag_term(v)
        return self.law_term(s) + linear, self.force_term(v)

    @override
    def problem(self) -> Problem:
        return replace(super().problem(), continuation=self.share, advice=ADVICE)

    @override
    def start_from(self, coarser: Self) -> None:
        self.copy_from(coarser.t, self.t)  # The equations are linear in the other unknowns.

    @property
    @override
    def dofs(self) -> int:
        return super().dofs + self.closed  # The paper counts the multiplier of the mean pressure.

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p, sigma = self.exact_fields(exact)
        dx, missed = self.dx(2 * self.degree + 8), sigma - self.pseudostress
        found = self.norms(
            velocity=square(u - self.u) * dx,
            pressure=square(p - self.pressure) * dx,
            velocity_gradient=square(grad(u) - self.gradient) * dx,
            pseudostress=(square(missed) + square(div(missed))) * dx,
            energy=self.energy_squared(grad(u) - self.gradient, u - self.u),
        )
        unknowns = "velocity", "velocity_gradient", "pseudostress"
        return {**found, "total": float(np.linalg.norm([found[name] for name in unknowns]))}


@scheme(NonlinearBrinkman, "augmented")
class Augmented(NonlinearScheme):
    """The paper's scheme in t and sigma, with u = (f + div sigma) / alpha put into the others.

    For k > 0 its Jacobian is not symmetric.

    Attributes:
        kappa: The weight of the law in the equation of sigma. It is 1.2 / mu(0), which has the
            right units and is the paper's 0.4 for the law of its tables.
    """

    def __init__(
        self, model: NonlinearBrinkman, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        self.unknowns = [self.t, *self.rows]
        self.kappa = forms.constant(self.mesh, 1.2 / self.at_rest)

    @property
    @override
    def weak_gradient(self) -> Expr:
        return self.gradient + self.kappa * self.law_residual(self.sigma)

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


def magnitude(gradient: Expr) -> Expr:
    """Return |gradient|. The floor keeps its derivative finite at rest."""
    return ufl.sqrt(square(gradient) + 1e-100)


def trace_free(entries: Expr) -> Expr:
    """Return the tensor of trace zero that has these entries, row by row, and one more."""
    d = round((len(entries) + 1) ** 0.5)
    flat = [*entries, -sum(entries[i * (d + 1)] for i in range(d - 1))]
    return ufl.as_tensor([flat[i * d : (i + 1) * d] for i in range(d)])
