"""Two-sided bounds on the goals of Stokes and Brinkman flow, from primal and dual hypercircles.

Each goal is written as

    J = (F*, grad u) + (f*, u) - (d*, p) - <sigma n, g*> + what the data alone decide

Its dual has the prestress F*, the force f*, the divergence d* and the given velocity g*.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dev, div, dot, grad, inner, tr

from mixedflows.conditions import VELOCITY, Velocity
from mixedflows.data.patches import Patch
from mixedflows.discrete import quantities, reconstruction
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, tangential
from mixedflows.goals.definitions import FluxThrough, ForceOn, Goal, MeanOf
from mixedflows.guaranteed import assumptions, duality
from mixedflows.guaranteed.duality import Bracket, unbounded
from mixedflows.guaranteed.viscous.bound import ViscousHypercircle
from mixedflows.guaranteed.viscous.boundary import Dirichlet
from mixedflows.guaranteed.viscous.loads import FINEST
from mixedflows.models.viscous import ViscousModel
from mixedflows.runtime.parallel import total
from mixedflows.schemes.pseudostress.base import Pseudostress
from mixedflows.solution import solve_scheme
from mixedflows.solvers.problem import Options


def bracket(s: ViscousScheme, goal: Goal, options: Options) -> Bracket:
    """Bracket a goal, given a solved scheme whose assumptions have been checked."""
    patches = assumptions.finer_patches(s)
    dual = ViscousDual(s, patches, goal)
    assumptions.require_grids_followed(dual)
    assumptions.require_smooth_in_cells(dual)
    if not isinstance(s, Pseudostress):
        solve_scheme(s := PseudostressTwin(s), options)
    primal = ViscousHypercircle.of(s, patches)
    space = primal.space
    try:
        given = Dirichlet(dual, space, dual.patches)
    except InputError as error:
        raise InputError(
            "a force, or a pressure on a wall, is bracketed by the flow in which that part moves "
            f"along the vector, or along its normal, and all else rests. For that flow {error}. "
            "Take a whole body, or a force along a vector that falls to zero at the part's rim"
        ) from None
    solve_scheme(dual, options)
    adjoint = ViscousHypercircle(dual, space, given, dual.force, dual.patches, dual.divergence)

    # The goal at the discrete solution, and then the residual weighted with the dual solution.
    finest = s.fine + FINEST
    viscous = dev(s.sigma) / s.laws.zero_shear_viscosity
    exact = s.dx(2 * s.degree + 2)
    terms = [
        (inner(dual.prestress + dev(dual.sigma), viscous), exact),
        (dot(dual.force + div(dual.sigma), s.u) - s.dim * dual.dilation * s.pressure, exact),
        (dot(primal.loads.body, dual.u), s.dx(finest) if forms.varies(s.force) else exact),
        *((dot(missed, dual.u), p.ds(degree=finest)) for p, missed in primal.loads.surface),
        *((known, p.ds(degree=finest)) for p, known in dual.known),
    ]
    for patch, moved in zip(patches, dual.patches, strict=True):
        if moved.is_dirichlet:
            work = dot(s.sigma.T, moved.value) + dot(dual.sigma.T, s.given_velocity(patch))
            terms.append((-dot(work, s.n), patch.ds(degree=finest)))
    cells = duality.by_cell(s, terms) - space.product(primal.mismatch, adjoint.mismatch) / 2

    # The missed loads work on what the dual fit has beyond P_k.
    beyond = space.pair(adjoint.velocity) - space.pair_of(dual.u)
    reach = np.sqrt(space.product(beyond, beyond)) + adjoint.lifting
    work = total(s.mesh.comm, primal.loads.oscillation * reach)
    size = (primal.flow + primal.pressure) * adjoint.flow + primal.flow * adjoint.pressure
    return Bracket.of(s, cells, primal, adjoint, work, size)


class PseudostressTwin(Pseudostress[ViscousModel]):
    """The pseudostress scheme, whose stress is equilibrated, for the problem of another scheme."""

    def __init__(self, other: ViscousScheme) -> None:
        self.other = other
        super().__init__(other.model, other.domain, other.degree, None)

    @cached_property
    @override
    def patches(self) -> list[Patch]:
        return [
            duality.with_value(patch, Velocity(), self.given_velocity(patch))
            if patch.is_dirichlet and not patch.condition.rank
            else patch
            for patch in self.other.patches
        ]


class ViscousDual(PseudostressTwin):
    """The dual problem of a goal. Its pseudostress is viscosity G - p I less the prestress.

    Attributes:
        prestress: F*.
        divergence: d* in each owned cell.
        known: Integrands on the boundary that hold data alone.
    """

    def __init__(self, other: ViscousScheme, patches: list[Patch], goal: Goal) -> None:
        super().__init__(other)
        d = self.dim
        cells = len(forms.by_cell(self.u.function_space, self.u.x.array))
        self.divergence = np.zeros(cells)
        self.known = list[tuple[Patch, Expr]]()
        self._force, self._gradient, self._shear = (np.zeros((cells, *[d] * r)) for r in (1, 2, 2))
        self._lifts = [duality.unit_lift(self, np.zeros((0, 2), np.int32)) for _ in range(d)]
        self._motion: Expr = forms.constant(self.mesh, np.zeros(d))
        self._given = patches
        for weight, term in goal.terms:
            match term:
                case FluxThrough(part, out_of):
                    sides = quantities.flux_sides(other, part, out_of)
                    self._add_trace(weight, sides, list(self.n))
                case ForceOn(part, along):
                    vector = self.data("along", along, 1, degree=assumptions.finer_degree(self))
                    self._add_force(part, forms.constant(self.mesh, weight) * vector)
                case MeanOf():
                    self._add_mean(weight, term)
                case _:
                    raise duality.unknown_term(term)

        lift = ufl.as_tensor(self._lifts)
        cellwise = self.data.from_cells
        self.prestress = (
            lift + cellwise(self._gradient) + self.laws.zero_shear_viscosity * cellwise(self._shear)
        )
        self.force = div(lift) + cellwise(self._force)
        self.patches = [self._homogeneous(patch) for patch in self.patches]
        self.dilation: fem.Function = cellwise(self.divergence / d)
        if self.closed:  # The pressure has mean zero, so a constant in d* leaves the goal as it is.
            net = sum(dot(p.value, self.n) * p.ds(degree=self.fine) for p in self.patches)
            excess = self.integrate(net=net - d * self.dilation * self.dx(0))["net"]
            self.divergence += excess / self.domain.measure()
            self.dilation = cellwise(self.divergence / d)

    def _homogeneous(self, patch: Patch) -> Patch:
        if patch.is_dirichlet:
            return duality.with_value(patch, Velocity(), self._motion)
        condition = type(patch.condition)()
        zero = forms.constant(self.mesh, np.zeros((self.dim,) * condition.rank))
        return duality.with_value(patch, condition, zero)

    # The terms of the goal.

    def _add_trace(self, weight: float, sides: NDArray, vector: list[Expr]) -> None:
        """Add <u, vector> on some sides, as (tau, grad u) + (div tau, u) with tau n = vector."""
        _, *rows = reconstruction.normal_lifts(self, sides, vector)
        for lift, row in zip(self._lifts, rows, strict=True):
            lift.x.array[:] += weight * row.x.array

    def _add_force(self, part: quantities.Where, along: Expr) -> None:
        """Add the physical force, which is -sigma n less viscosity (grad u)^T n."""
        for patch in self._pieces(part, f"the force on {part!r}", lambda p: p.is_dirichlet):
            surface_gradient = self._move(patch, along)
            transposed = dot(self.n, surface_gradient) - tr(surface_gradient) * self.n
            self.known.append((patch, -self.laws.zero_shear_viscosity * dot(transposed, along)))

    def _add_mean(self, weight: float, term: MeanOf) -> None:
        unit = weight * duality.selector(self.other, term)
        field = term.field.removeprefix("postprocessed_")
        where = term.where
        if (density := duality.mean_weights(self, where)) is not None:
            self._add_in_cells(field, np.multiply.outer(density, unit))
            return
        assert where is not None
        sides = quantities.flux_sides(self, where)
        what = f"the mean {field} on {where!r}"
        unit = forms.constant(self.mesh, unit / duality.area(self, sides))
        if field == "velocity":
            self._add_trace(1, sides, list(unit))
        elif field == "pressure":  # It is -n . sigma n, less viscosity div u along the facet.
            for patch in self._pieces(where, what, lambda p: p.tangential is VELOCITY):
                if patch.is_open:
                    self.known.append((patch, unit * patch.value))
                else:
                    surface_gradient = self._move(patch, unit * self.n)
                    self.known.append(
                        (patch, -unit * self.laws.zero_shear_viscosity * tr(surface_gradient))
                    )
        else:
            raise unbounded(what, "Take the mean over a region")

    def _add_in_cells(self, field: str, weights: NDArray) -> None:
        """Add the integral of a field times weights that are constant in each cell."""
        if field == "velocity":
            self._force += weights
        elif field == "pressure":
            self.divergence -= weights
        elif field in {"velocity_gradient", "vorticity"}:
            self._gradient += (weights - weights.mT) / 2 if field == "vorticity" else weights
        else:
            self._shear += weights if field == "pseudostress" else weights + weights.mT
            self.divergence += np.linalg.trace(weights)

    def _move(self, patch: Patch, velocity: Expr) -> Expr:
        """Add to g* on a patch, and return the derivatives along it of the user's velocity."""
        self._motion += dot(duality.unit_lift(self, patch.sides), self.n) * velocity
        return tangential(grad(self.given_velocity(patch)), self.n)

    def _pieces(
        self, part: quantities.Where, what: str, fits: Callable[[Patch], bool]
    ) -> list[Patch]:
        """Divide a part by its conditions, which must all pass a test."""
        comm = self.mesh.comm
        sides = quantities.flux_sides(self, part)
        pieces = [patch.within(self.facets(part)) for patch in self._given]
        pieces = [piece for piece in pieces if fits(piece)]
        counts = [comm.allreduce(len(piece.sides)) for piece in pieces]
        if sum(counts) < comm.allreduce(len(sides)):
            raise unbounded(what, "Take a part of the boundary on which the velocity is given")
        return [piece for piece, count in zip(pieces, counts, strict=True) if count]

    # The equations.

    @property
    @override
    def velocity_gradient(self) -> Expr:
        return dev(self.sigma) / self.laws.zero_shear_viscosity + self._prestrain

    @property
    def _prestrain(self) -> Expr:
        return dev(self.prestress) / self.laws.zero_shear_viscosity + self.dilation * self.identity

    @override
    def cell_terms(self, test: Mapping[fem.Function, Expr], tau: Expr) -> tuple[ufl.Form, ufl.Form]:
        v = test[self.u]
        dx = self.dx(2 * self.degree + 2)
        operator = inner(dev(self.sigma) / self.laws.zero_shear_viscosity, tau) * dx
        operator += self.divergence_terms(tau, v) + self.drag_term(v)
        return operator, -(inner(self._prestrain, tau) + dot(self.force, v)) * dx

    @override
    def prepare(self) -> None:
        """Do nothing: the user's problem has been checked, and d* balances g*."""
