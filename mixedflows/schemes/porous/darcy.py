"""Darcy flow, with a drag that may grow exponentially with the pressure.

With P the pressure, the potential p = (1 - exp(-gamma P)) / gamma makes the problem linear:

    alpha u + grad p = (1 - gamma p) f,    div u = s

It tends to P as gamma does to zero, and loses no digits on the way. The unknown of Gatica,
Ruiz-Baier and Tierra (2016), called the paper below, is -gamma p.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dot, grad, inner

from mixedflows.conditions import Condition, Flux, Leaky, Patch, Pressure
from mixedflows.data.values import Derived, Range, is_zero
from mixedflows.domain.domain import Domain
from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.models.base import Exact
from mixedflows.models.darcy import Darcy
from mixedflows.models.registry import scheme
from mixedflows.parallel import warn
from mixedflows.schemes import reconstruction
from mixedflows.schemes.base import Recipe, size
from mixedflows.schemes.porous.barus import BarusLaw
from mixedflows.schemes.porous.base import Porous
from mixedflows.schemes.porous.multiplier import CoarseMultiplier
from mixedflows.schemes.porous.wells import WellSource
from mixedflows.solvers.driver import Solver, solving
from mixedflows.solvers.problem import Options, Problem, Statistics


@scheme(Darcy)
class DarcyScheme(Porous[Darcy]):
    """The scheme in u and the potential p, with the flux set in the space, solved at once."""

    def __init__(self, model: Darcy, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method, model.viscosity, model.permeability)
        self.p.name = "potential"
        self.law = BarusLaw(self.mesh, model.barus)
        self.gamma = self.law.gamma

    @cached_property
    def wells(self) -> WellSource | None:
        """The source of the wells, if there are any."""
        return WellSource(self, self.model.wells, self.mobility) if self.model.wells else None

    @cached_property
    @override
    def source(self) -> Expr:
        spread = self.data("source", self.model.source)
        return spread if self.wells is None else spread + self.wells.density

    @cached_property
    def leaks(self) -> dict[Patch, Expr]:
        """The resistance, one over the conductance, of each leaky piece of the boundary."""
        name, allowed = "the conductance of Leaky", Range.POSITIVE_OR_INFINITE
        return {
            patch: 1 / self.data(name, patch.condition.conductance, 0, allowed, sides=patch.sides)
            for patch in self.patches
            if isinstance(patch.condition, Leaky)
        }

    @override
    def boundary_pressure(self, patch: Patch) -> Expr:
        return self.law.potential(self._outer_pressure(patch))

    def _outer_pressure(self, patch: Patch) -> Expr:
        given = patch.condition.value
        if patch in self.leaks and isinstance(given, Derived):
            return patch.value - self.leaks[patch] * dot(self.exact(given.exact)[0], self.n)
        return patch.value

    def leak_drop(self, patch: Patch) -> Expr:
        """Return by how much p exceeds the potential beyond a leak, to drive u.n through it."""
        drop = self.leaks[patch] * dot(self.u, self.n)
        if not self.model.barus:
            return drop
        return ufl.exp(-self.gamma * self._outer_pressure(patch)) * self.law.potential(drop)

    def dissipation(self, u: Expr, dx: ufl.Measure) -> ufl.Form:
        """(alpha u, u) + <u.n / conductance, u.n>: the square of the energy norm."""
        form = inner(self.alpha * u, u) * dx
        for patch, resistance in self.leaks.items():
            form += resistance * dot(u, self.n) ** 2 * patch.ds(degree=self.fine)
        return form

    @property
    def pressure_gradient(self) -> Expr:
        """What the equations make of grad p: r = (1 - gamma p) f - alpha u."""
        return (1 - self.gamma * self.p) * self.force - self.alpha * self.u

    def barus_term(self, p: Expr, v: Expr) -> ufl.Form:
        """(gamma p f, v)."""
        return self.gamma * p * inner(self.force, v) * self.force_dx

    def operator(self, v: Expr, q: Expr, p: Expr) -> ufl.Form:
        """Return the left-hand sides, with the given potential in the Barus term."""
        operator = self.drag_term(v) + self.divergence_terms(v, q)
        for patch in self.leaks:
            operator += self.leak_drop(patch) * dot(v, self.n) * patch.ds(degree=self.fine)
        return operator + self.barus_term(p, v) if self.model.barus else operator

    @override
    def problem(self) -> Problem:
        v, q = self.tests()
        return Problem(
            unknowns=self.unknowns,
            operator=self.operator(v, q, self.p),
            load=self.load(v, q),
            fixed={self.u: self.flux_dofs},
            nullspace=self.pressure_mode,
        )

    @property
    def pressure_mode(self) -> dict[fem.Function, np.ndarray]:
        """The change that a closed domain leaves free, or one near it if gamma f is not zero."""
        return {self.p: np.ones_like(self.p.x.array)} if self.closed else {}

    def iterate(self, solver: Solver) -> None:
        """Bring the unknowns to the solution."""
        solver.solve()

    @override
    def solve(self, options: Options) -> Statistics:
        self.prepare()
        with solving(self.problem(), options) as solver:
            self.iterate(solver)
            if self.closed:
                self._set_level(solver)
        if trouble := self.law.without_inverse(self.p):
            warn(self.mesh.comm, f"{trouble}. The velocity and the potential are still available")
        return solver.statistics

    def _set_level(self, solver: Solver) -> None:
        """Pick, on the line of a closed domain's solutions, the one with zero mean pressure."""
        first = [unknown.x.array.copy() for unknown in self.unknowns]
        coupled = self.model.barus and not is_zero(self.model.force)
        for unknown in self.unknowns[1:]:
            unknown.x.array[:] += 1 / (self.model.barus or 1)
        direction = [np.zeros_like(first[0]), *map(np.ones_like, first[1:])]
        if coupled:  # The level then changes the flow, and it takes a second solution to see how.
            self.iterate(solver)
            direction = [u.x.array - start for u, start in zip(self.unknowns, first, strict=True)]
        shift = self.law.shift_to_zero_mean(self.p.function_space, first[1], direction[1])
        for unknown, start, change in zip(self.unknowns, first, direction, strict=True):
            unknown.x.array[:] = start + shift * change

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        def improved() -> fem.Function:
            return self.law.pressure_field(
                reconstruction.potential(self, self.pressure_gradient, self.p)
            )

        pressure = self.law.pressure(self.p) if self.model.barus else self.p
        fields: dict[str, Callable[[], fem.Function]] = {
            "velocity": lambda: self.u,
            "pressure": Recipe(pressure, lambda: self.law.pressure_field(self.p)),
            "postprocessed_pressure": improved,
        }
        if self.model.barus:
            fields["potential"] = lambda: self.p
            fields["transformed_pressure"] = self.field(-self.gamma * self.p, self.degree)
        return fields

    @cached_property
    def paper_scale(self) -> fem.Constant:
        """The size of the paper's unknown over that of p."""
        return forms.constant(self.mesh, self.model.barus or 1)

    def exact_fields(self, exact: Exact) -> tuple[Expr, Expr]:
        """Return a known velocity and pressure, the latter of mean zero in a closed domain."""
        u, pressure = self.exact(exact)
        return u, pressure - self.mean(pressure) if self.closed else pressure

    @override
    def manufacture(self, exact: Exact) -> Mapping[str | type[Condition], Expr]:
        u, pressure = self.exact_fields(exact)
        return {
            "force": ufl.exp(self.gamma * pressure) * self.alpha * u + grad(pressure),
            "source": div(u),
            Pressure: pressure,
            Leaky: pressure,  # Less the drop across the layer, which each patch takes off.
            Flux: dot(u, self.n),
        }

    @override
    def energy(self) -> float:
        dx = self.dx(2 * self.degree + 2, self.alpha)
        return self.norms(energy=self.dissipation(self.u, dx))["energy"]

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, pressure = self.exact_fields(exact)
        dx, error = self.dx(self.fine), u - self.u
        found = self.norms(
            velocity=(square(error) + div(error) ** 2) * dx,
            pressure=(pressure - self.law.pressure(self.p)) ** 2 * dx,
            transformed_pressure=(self.paper_scale * (self.law.potential(pressure) - self.p)) ** 2
            * dx,
            energy=self.dissipation(error, dx),
        )
        if trouble := self.law.without_inverse(self.p):
            warn(self.mesh.comm, f"the error of the pressure counts as infinite: {trouble}")
            found["pressure"] = np.inf
        return {**found, "total": float(np.hypot(found["velocity"], found["transformed_pressure"]))}


@scheme(Darcy, "picard")
class PicardScheme(DarcyScheme):
    """The paper's fixed-point iteration, on one symmetric matrix, from p = 0.

    It stops when the change of p is at most TOLERANCE times p, in L^2.
    """

    TOLERANCE = 1e-10
    LIMIT = 1000

    DIVERGED = 1e6
    """The growth of the change, over the first, at which it is given up."""

    def __init__(self, model: Darcy, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        self.lagged = fem.Function(self.p.function_space)

    @override
    def operator(self, v: Expr, q: Expr, p: Expr) -> ufl.Form:
        return super().operator(v, q, self.lagged)

    @override
    def iterate(self, solver: Solver) -> None:
        dx, changes = self.dx(2 * self.degree), []
        squares = {"change": (self.p - self.lagged) ** 2 * dx, "level": self.p**2 * dx}
        for _ in range(self.LIMIT):
            solver.solve()
            change, level = self.norms(**squares).values()
            self.lagged.x.array[:] = self.p.x.array
            if change <= self.TOLERANCE * level:
                return
            changes.append(change)
            if change > self.DIVERGED * changes[0]:
                break
        raise ConvergenceError(
            f"Picard's iteration did not converge in {solver.statistics.newton_steps} steps ("
            f"the last changed the potential by {change / level:.1e} of its size). It needs "
            "barus times the force to be small; the default method does not"
        )


@scheme(Darcy, "multiplier")
class MultiplierScheme(DarcyScheme):
    """The paper's scheme, where the trace lambda of p on the Flux boundary is a multiplier.

    Attributes:
        multiplier: Lambda, continuous P_(k+1) on the user's mesh.
    """

    def __init__(self, model: Darcy, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        if not self.on(Flux):
            raise InputError("the multiplier method needs a Flux condition on part of the boundary")
        if model.barus and self.leaks:
            raise InputError(
                "a Leaky boundary with barus is nonlinear, which the multiplier method cannot "
                "solve; leave out method='multiplier'"
            )
        assert self.split is not None
        facets = np.sort(np.concatenate([patch.facets for patch in self.on(Flux)]))
        given = [(patch.sides, self.boundary_pressure(patch)) for patch in self.on(Pressure)]
        self.multiplier = CoarseMultiplier(self.split, facets, self.degree + 1, given)
        self.unknowns.append(self.multiplier.function)
        self.entity_maps.append(self.multiplier.entity_map)

    @override
    def impose_dirichlet_data(self) -> None:
        """Leave the flux to the multiplier."""

    @property
    @override
    def dofs(self) -> int:
        return size(self.u) + size(self.p) + self.multiplier.dofs

    @override
    def problem(self) -> Problem:
        trace = self.multiplier.function
        v, q, xi = self.tests()
        operator, load = self.operator(v, q, self.p), self.load(v, q)
        for patch in self.on(Flux):
            ds = patch.ds(degree=self.fine)
            operator += (trace * dot(v, self.n) + dot(self.u, self.n) * xi) * ds
            load += patch.value * xi * ds
        return Problem(
            unknowns=self.unknowns,
            operator=operator,
            load=load,
            nullspace=self.pressure_mode,
            subspace=(trace, self.multiplier.basis),
            entity_maps=self.entity_maps,
        )

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        return {**super().fields(), "multiplier": lambda: self.multiplier.function}

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        """Add the multiplier's error, in sqrt(|.|_0 |.|_1), which stands in for H^(1/2)."""
        p = self.law.potential(self.exact_fields(exact)[1])
        value = p - self.multiplier.function
        slope = forms.tangential(grad(p), self.n) - self.multiplier.gradient()
        measures = [patch.ds(degree=self.fine) for patch in self.on(Flux)]
        low, high = self.norms(
            low=sum(value**2 * ds for ds in measures),
            high=sum(square(slope) * ds for ds in measures),
        ).values()
        found, error = super().errors(exact), float(self.paper_scale) * (low * high) ** 0.5
        return {**found, "multiplier": error, "total": float(np.hypot(found["total"], error))}
