"""Convective Brinkman-Forchheimer flow, Navier-Stokes flow included, in pseudostress form."""

from typing import override

from ufl import div, grad, skew

from mixedflows.discrete.scheme import Scheme
from mixedflows.fem.forms import square
from mixedflows.models.base import Exact
from mixedflows.models.brinkman_forchheimer import BrinkmanForchheimer
from mixedflows.models.registry import scheme
from mixedflows.schemes.pseudostress.base import Pseudostress


@scheme(BrinkmanForchheimer)
class ConvectiveScheme(Pseudostress[BrinkmanForchheimer]):
    """The scheme of Caucao, Gatica and Gatica (2023), in sigma and u."""

    @property
    @override
    def drag_degree(self) -> int:
        return 4 * self.degree

    @override
    def start_from(self, coarser: Scheme) -> None:
        # The equations are linear in sigma, so Newton's step does not depend on its first guess.
        guess = coarser.fields()["velocity"]()
        for velocity in self.u, self.phi:
            if velocity is not None:
                self.copy_from(guess, velocity)

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, p, sigma = self.exact_fields(exact)
        gradient = grad(u)
        stress = self.laws.zero_shear_viscosity * (grad(u) + grad(u).T) - p * self.identity
        dx = self.dx(max(self.fine, 8))
        found = self.norms(
            velocity=square(u - self.u) ** 2 * dx,
            pressure=square(p - self.pressure) * dx,
            pseudostress=square(sigma - self.sigma) * dx,
            divergence=square(div(sigma - self.sigma)) ** (2 / 3) * dx,
            velocity_gradient=square(gradient - self.velocity_gradient) * dx,
            vorticity=square(skew(gradient - self.velocity_gradient)) * dx,
            stress=square(stress - self.stress) * dx,
            energy=self.energy_squared(gradient - self.velocity_gradient, u - self.u),
        )
        found["velocity"] **= 1 / 2  # The norm of L^4.
        found["pseudostress"] += found.pop("divergence") ** (3 / 2)  # That of L^(4/3).
        return {**found, "total": found["pseudostress"] + found["velocity"]}
