"""What follows from a pseudostress sigma = viscosity G - u (x) u - p I, in any space."""

import math
from collections.abc import Callable, Iterator
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, tr

from mixedflows.conditions import VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.data.values import is_zero
from mixedflows.discrete import pieces, reconstruction
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain
from mixedflows.fem import forms, jit, spaces
from mixedflows.fem.forms import Expr, tangential
from mixedflows.models.viscous import ViscousModel
from mixedflows.runtime.parallel import total

LOST_DRAG = 30
"""The value of h^2 / K from which degree 0 loses more than a few percent of the drag."""

SWAMPED = 2.0
"""The limit on the pressure's gradient that degree k - 1 misses, over the flow's energy norm.

Where the discrete flow is all error their ratio is 4 to 7, so this marks an error of a third.
"""

USE_HDG = 'use method="hdg" on simplices, whose velocity does not feel the pressure\'s error'


class StressScheme[M: ViscousModel](ViscousScheme[M]):
    """A scheme with a pseudostress, and a velocity in discontinuous P_k.

    Attributes:
        sigma: The pseudostress.
        dilation: The constant lambda with div u = d lambda. It is zero unless the velocity data of
            a closed domain have a net flux.
    """

    sigma: Expr

    _curved_by_default = False
    _damps_backflow = False

    def __init__(self, model: M, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        self.u = spaces.function(forms.dg_space(self.mesh, degree, (self.dim,)), name="velocity")
        self.dilation = forms.constant(self.mesh, 0)

    @property
    @override
    def pressure(self) -> Expr:
        """The pressure: p = -tr(sigma + u (x) u) / d."""
        return -tr(self.sigma + self.laws.momentum_flux(self.u)) / self.dim

    @property
    @override
    def field_degree(self) -> int:
        convected = 0 if self.laws.density is None else 2 * self.degree
        return max(self.degree + 1, convected)

    @property
    def boundary_velocity(self) -> Expr:
        """The velocity on the Neumann boundary."""
        return self.u

    def prepare(self) -> None:
        """Refuse a problem with many solutions, and make a closed one solvable."""
        kinds = 'an Outlet or a Pressure, unless method="hdg" gives it a level of its own,'
        pieces.require_in_every_piece(self.domain, self._open_patches, kinds)
        self.require_held()
        if self.closed:
            [net] = self.net_fluxes(np.array([True]))
            self.dilation.value = net / (self.dim * self.domain.measure())

    def boundary_residual(self, patch: Patch, trace: Expr) -> Expr:
        """Return what a Neumann condition sets equal to its datum, given the velocity there."""
        traction = dot(self.sigma, self.n)
        n = self.n
        if patch.holds_momentum_flux:
            return traction
        if patch.normal is VELOCITY:
            return tangential(traction, n)
        traction += dot(self.laws.momentum_flux(trace), n)
        return dot(traction, n) * n if patch.tangential is VELOCITY else traction

    @override
    def traction(self, patch: Patch) -> Expr:
        """Build on sigma n, which is in exact balance with the loads."""
        trace = patch.value if patch.is_dirichlet else self.boundary_velocity
        convected = self.laws.momentum_flux(trace)
        return dot(self.sigma + convected, self.n) + self.transposed_traction(patch)

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        def improved() -> fem.Function:
            return reconstruction.potential(self, self.velocity_gradient, self.u)

        shared = super().fields()
        return {
            "velocity": shared.pop("velocity"),
            "pressure": shared.pop("pressure"),
            "pseudostress": self.field(self.sigma, self.degree + 1),
            **shared,
            "postprocessed_velocity": improved,
        }

    @override
    def accuracy_warnings(self) -> Iterator[str]:
        yield from super().accuracy_warnings()
        if place := self._lost_drag():
            yield (
                f"at degree 0, cells as at {place} are too large for the drag, and can lose most "
                "of it. Take degree=1, or cells below the square root of the permeability, or "
                f"{USE_HDG}"
            )
        elif self._swamped():
            yield (
                "the error of the pressure can swamp the velocity: the pressure varies too much "
                f"within a cell for degree {self.degree}. Raise the degree, refine, or {USE_HDG}"
            )

    def _lost_drag(self) -> str | None:
        """Find a cell that a flow can cross with no mean velocity, and so without drag."""
        if self.degree > 0 or self.laws.resistance(self.u) is None:
            return None
        viscosity, drag = self.energy_weights
        ratio = forms.cell_diameter(self.mesh) ** 2 * drag / viscosity
        centre = np.full((1, self.dim), 1 / (self.dim + 1))
        cells = np.arange(geometry.owned(self.mesh, self.dim), dtype=np.int32)
        ratios = jit.compile_expression(self.mesh, ratio, centre).eval(self.mesh, cells).ravel()
        return geometry.describe_first(self.mesh, self.dim, cells[ratios > LOST_DRAG])

    def _swamped(self) -> bool:
        """Tell whether the pressure that balances the force and the inertia is poorly resolved.

        A gradient among the loads should move nothing. Its part beyond degree k - 1 does, since
        the scheme is not pressure-robust. That part is in the last Legendre coefficients.
        """
        if is_zero(self.model.force) and self.laws.density is None:
            return False
        k = self.degree
        viscosity, drag = self.energy_weights
        load = self.force
        if self.laws.density is not None:
            load -= self.laws.density * dot(self.velocity_gradient, self.u)
        stiffness = viscosity * ((k + 1) / forms.cell_diameter(self.mesh)) ** 2 + drag
        space = forms.dg_space(self.mesh, k, (self.dim,), modal=True)
        v = ufl.TestFunction(space)
        dx = self.dx(2 * k + 2)
        z = ufl.TestFunction(self.data.cellwise)
        moments, energies = forms.assemble(
            self.mesh,
            [
                dot(load, v) / ufl.sqrt(stiffness * abs(ufl.JacobianDeterminant(self.mesh))) * dx,
                self.energy_density(self.velocity_gradient, self.u) * z * dx,
            ],
        )
        lower = math.comb(k - 1 + self.dim, self.dim)  # The dimension of P_(k-1).
        unresolved = forms.by_cell(space, moments)[:, lower:]
        energy = total(self.mesh.comm, forms.by_cell(self.data.cellwise, energies))
        if not total(self.mesh.comm, unresolved**2) > SWAMPED**2 * energy:
            return False
        # The load may be no gradient. The pressure's error is less than the pressure's variation.
        variation = (self.pressure - self.mean(self.pressure)) ** 2 / viscosity
        return self.integrate(p=variation * dx)["p"] > energy
