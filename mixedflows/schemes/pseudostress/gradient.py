"""The twofold saddle point form: the velocity gradient t is an unknown, for a viscosity mu(|t|)."""

from typing import override

import numpy as np
from dolfinx import fem
from ufl import dev, div, grad

from mixedflows.data.values import Range, check
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain.domain import Domain
from mixedflows.fem import forms
from mixedflows.fem.evaluation import transfer
from mixedflows.fem.forms import Expr, square, trace_free
from mixedflows.models.base import Exact
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.schemes.pseudostress.stress import StressScheme

MONOTONICITY_ADVICE = "check that the stress, viscosity(s) * s, grows with s = |grad u|"


class GradientScheme(StressScheme[NonlinearBrinkman]):
    """The base of Munar and Sequeira's schemes, on simplices and on polygons.

    Attributes:
        t: The entries of the velocity gradient, in discontinuous P_k: row by row, but for the last.
        alpha: The coefficient of the drag.
        zero_shear_viscosity: The viscosity mu(0).
    """

    def __init__(
        self, model: NonlinearBrinkman, domain: Domain, degree: int, method: str | None
    ) -> None:
        super().__init__(model, domain, degree, method)
        space = forms.dg_space(self.mesh, degree, (self.dim**2 - 1,))
        self.t = fem.Function(space, name="gradient")
        self.alpha = self.laws.resistance(self.u)
        self.zero_shear_viscosity = float(self.laws.zero_shear_viscosity)
        if method == "augmented":  # It divides by the drag.
            name = f"with method={method!r}, drag"
            check(name, model.drag, Range.POSITIVE)
            self.data(name, model.drag, 0, Range.POSITIVE)

    @property
    @override
    def velocity_gradient(self) -> Expr:
        return trace_free(self.t) + self.dilation * self.identity

    @property
    def pseudostress(self) -> Expr:
        """The sigma that errors are measured for."""
        return self.sigma

    @property
    def staged_viscosity(self) -> Expr:
        """mu(|t|), as far as continuation has reached."""
        return self.laws.staged_viscosity(self.velocity_gradient)

    def law_residual(self, sigma: Expr) -> Expr:
        """Return dev sigma - mu(|t|) t."""
        return dev(sigma) - self.staged_viscosity * trace_free(self.t)

    @override
    def start_from(self, coarser: Scheme) -> None:
        # The equations are linear in the other unknowns.
        if isinstance(coarser, GradientScheme):
            self.copy_from(coarser.t, self.t)
            return
        space = forms.dg_space(self.mesh, self.degree, (self.dim, self.dim))
        gradient, _ = transfer(coarser.fields()["velocity_gradient"](), space)
        self.t.x.array[:] = gradient.x.array.reshape(-1, self.dim**2)[:, :-1].ravel()

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p, sigma = self.exact_fields(exact)
        dx = self.dx(2 * self.degree + 8)
        error = sigma - self.pseudostress
        found = self.norms(
            velocity=square(u - self.u) * dx,
            pressure=square(p - self.pressure) * dx,
            velocity_gradient=square(grad(u) - self.velocity_gradient) * dx,
            pseudostress=(square(error) + square(div(error))) * dx,
            energy=self.energy_squared(grad(u) - self.velocity_gradient, u - self.u),
        )
        unknowns = "velocity", "velocity_gradient", "pseudostress"
        return {**found, "total": float(np.linalg.norm([found[name] for name in unknowns]))}
