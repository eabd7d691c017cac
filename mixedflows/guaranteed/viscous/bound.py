"""The Prager-Synge (hypercircle) bound for the pseudostress scheme of Stokes and Brinkman flow.

The norm is that of viscosity |G|^2 + u . drag u.

The pseudostress is in equilibrium with the projected loads. For any continuous v without
divergence that meets the conditions, with M the distance from (grad v, v) to the scheme's (G, u),

    error^2 <= sum over the cells of (M + lifting)^2 + oscillation^2

The lifting term bounds the Dirichlet data error, and the oscillation that of loads beyond P_k.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.grid import Grid
from mixedflows.data.patches import Patch
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Data, is_literal
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.domain import geometry
from mixedflows.estimators.estimate import Estimate, estimator
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.guaranteed import assumptions
from mixedflows.guaranteed.nodes import in_cells
from mixedflows.guaranteed.viscous.boundary import Dirichlet
from mixedflows.guaranteed.viscous.fit import fit
from mixedflows.guaranteed.viscous.loads import Unbalanced
from mixedflows.guaranteed.viscous.space import ScottVogeliusSpace
from mixedflows.runtime.parallel import norm, total
from mixedflows.schemes.pseudostress.base import Pseudostress
from mixedflows.schemes.pseudostress.convective import ConvectiveScheme
from mixedflows.schemes.pseudostress.stokes import StokesScheme

LARGEST_REMAINDER = 0.1, 1e-6, 1e-9
"""The remainder may be these fractions of the bound, the flow and the pressure, together."""


@estimator(StokesScheme, "guaranteed")
@estimator(ConvectiveScheme, "guaranteed")
def guaranteed(s: Pseudostress) -> Estimate:
    """Bound the error from above."""
    require_assumptions(s)
    circle = ViscousHypercircle.of(s, assumptions.finer_patches(s))
    space = circle.space
    mismatch = circle.mismatch
    # The energy norm's term viscosity |u|^2 / L^2, with v in place of the exact velocity.
    slow = space.viscosity * space.volumes / s.domain.diameter**2
    bound = Estimate.from_squares(
        s,
        {
            "mismatch": circle.distances**2,
            "boundary_velocity": circle.lifting * (circle.lifting + 2 * circle.distances),
            "oscillation": circle.loads.oscillation**2,
            "velocity": slow * (mismatch.value**2).sum(axis=(1, 2)),
        },
    )
    factor = 1 + circle.remainder / bound.total if bound.total else 1
    return replace(
        bound,
        total=factor * bound.total,
        indicators=factor * bound.indicators,
        terms={**bound.terms, "leftover": circle.remainder},
    )


class ViscousHypercircle:
    """A solved scheme, a conforming velocity v near it, and the terms of the bound in each cell.

    Args:
        s: The scheme.
        space: Where v lies.
        given: The boundary values of v.
        force: The body force, as well as it is known.
        patches: The conditions, likewise.
        divergence: That of the exact velocity in each cell.

    Attributes:
        velocity: v.
        mismatch: (grad v - G, v - u).
        distances: Its norm in each cell.
        lifting: The norm in each cell of a Dirichlet lifting of the given velocity that v misses.
        loads: What the scheme leaves unbalanced.
        data_errors: The oscillation and the lifting in each cell, together.
        flow: The norm of the scheme's solution.
        pressure: That of its pressure, over the root of the viscosity.
        remainder: An allowance for the cells' algebraic residuals of mass and force, which only the
            solver, quadrature and fitted data leave. Its constant is estimated, not proved.
    """

    def __init__(
        self,
        s: Pseudostress,
        space: ScottVogeliusSpace,
        given: Dirichlet,
        force: Expr,
        patches: Sequence[Patch],
        divergence: NDArray | float = 0,
    ) -> None:
        self.space = space
        comm = s.mesh.comm
        gradient = s.field(s.velocity_gradient, s.degree + 1)()
        target = space.pair_of(s.u, gradient)
        scale = given.homogeneous and not total(comm, np.abs(divergence))
        self.velocity = fit(s, space, given, target, scale)
        conforming = space.pair(self.velocity)
        self.mismatch = conforming - target
        self.distances = np.sqrt(space.product(self.mismatch, self.mismatch))
        self.lifting = given.lifting(self.velocity)
        self.loads = Unbalanced(s, space, force, patches)
        self.data_errors = np.hypot(self.loads.oscillation, self.lifting)

        # Constants of the domain would turn these into norms. Its diameter stands in for them.
        least, *_, most = np.linalg.eigvalsh(space.drag).T
        length = s.domain.diameter
        viscosity = space.viscosity
        volumes = space.volumes
        mass_residual = np.trace(conforming.gradient, axis1=1, axis2=2)
        # The first d + 1 modes are the constants on the pieces of the Alfeld split.
        mass_residual[:, : s.dim + 1] -= np.reshape(divergence, (-1, 1)) / np.sqrt(s.dim + 1)
        mass = (viscosity + most * length**2) * volumes * (mass_residual**2).sum(axis=1)
        momentum = (self.loads.net_force**2).sum(axis=1) / (
            volumes * (viscosity / length**2 + least)
        )
        self.remainder = total(comm, mass) ** 0.5 + total(comm, momentum) ** 0.5
        self.flow = total(comm, space.product(target, target)) ** 0.5
        self.pressure = total(comm, self.loads.pressure * volumes / viscosity) ** 0.5

    @classmethod
    def of(cls, s: Pseudostress, patches: Sequence[Patch]) -> "ViscousHypercircle":
        """Fit the solution of a user's problem, whose assumptions have been checked."""
        space = ScottVogeliusSpace(s, *_coefficients(s))
        given = Dirichlet(s, space, patches)
        if s.closed:
            given.require_balance()
        force = s.data("force", s.model.force, 1, degree=assumptions.finer_degree(s))
        found = cls(s, space, given, force, patches)
        sizes = norm(s.mesh.comm, found.distances + found.data_errors), found.flow, found.pressure
        if found.remainder > np.dot(LARGEST_REMAINDER, sizes):
            raise InputError(
                "there is no guaranteed bound: the cells' mass or forces are out of balance. "
                "Either the solver's tolerance is too loose, or the data vary faster than the mesh "
                "resolves: refine it"
            )
        return found


def require_assumptions(s: ViscousScheme) -> None:
    """Refuse a problem that the proof does not cover, as far as that shows before it is solved."""
    laws = s.laws
    model = s.model
    if laws.density is not None or laws.forchheimer is not None:
        linear = "density=0" if hasattr(model, "density") else "convection=False and forchheimer=0"
        raise InputError(f"guaranteed bounds need a flow without inertia: set {linear}")
    if laws.rheology is not None:
        raise InputError("guaranteed bounds need a viscosity that does not depend on the flow")
    if laws.symmetric:
        raise InputError("guaranteed bounds for Flow need one number as the viscosity")
    assumptions.require_plain_conditions(s)
    assumptions.require_straight(s)
    assumptions.require_grids_followed(s)
    for name in "viscosity", "permeability":
        _require_constant_in_cells(s, name, getattr(model, name, 0))


def _coefficients(s: ViscousScheme) -> tuple[NDArray, NDArray]:
    """Return the viscosity and the drag tensor of each owned cell."""
    d = s.dim
    resistance = s.laws.resistance(s.u)
    centre = np.full((1, d), 1 / (d + 1))
    viscosity = in_cells(s, s.laws.zero_shear_viscosity, centre)[:, 0]
    drag = 0 * viscosity if resistance is None else in_cells(s, resistance, centre)[:, 0]
    return viscosity, drag if drag.ndim == 3 else drag[:, None, None] * np.eye(d)


def _require_constant_in_cells(s: ViscousScheme, name: str, datum: Data) -> None:
    """Sample anew, since the scheme's own fit flattens a NumPy function that jumps in a cell."""
    if isinstance(datum, Mapping):
        datum = {region: 0 if is_literal(value) else value for region, value in datum.items()}
    if is_literal(datum) or isinstance(datum, Grid):
        return
    value = Sampler(s.domain, assumptions.finer_degree(s))(name, datum, (0, 2))
    if not forms.varies(value):
        return
    if isinstance(value, fem.Function):
        values = forms.by_cell(value.function_space, value.x.array)
    else:
        points = basix.create_lattice(s.mesh.basix_cell(), 6, basix.LatticeType.equispaced, True)
        values = in_cells(s, value, points + assumptions.INSET * (points.mean(axis=0) - points))
    same = np.isclose(values, values[:, :1], rtol=1e-10, atol=0)
    varying = np.flatnonzero(~same.all(axis=tuple(range(1, same.ndim))))
    if place := geometry.describe_first(s.mesh, s.dim, varying):
        raise InputError(
            f"guaranteed bounds need a {name} that is constant in each cell, and it varies in that "
            f"at {place}"
        )
