"""The Raviart-Thomas mixed method for Darcy flow, with Barus's law for the viscosity.

With P the pressure, Kirchhoff's transformation p = (1 - exp(-gamma P)) / gamma makes it linear:

    alpha u + grad p = (1 - gamma p) f,    div u + c (P - P_0) = s

The potential p tends to P as gamma does to zero, and loses no digits on the way. The unknown of
Gatica, Ruiz-Baier and Tierra (2016), called the paper below, is -gamma p.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import cast, override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import dot, grad, inner

from mixedflows.conditions import ROBIN, Condition, Flux, Leaky, Pressure
from mixedflows.data.patches import Patch
from mixedflows.data.values import Derived, Range, Role, is_zero
from mixedflows.discrete import pieces, ports, reconstruction
from mixedflows.discrete.porous import Porous
from mixedflows.discrete.scheme import Recipe
from mixedflows.domain.domain import Domain
from mixedflows.domain.pieces import find_pieces
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.models.base import Exact
from mixedflows.models.darcy import Darcy
from mixedflows.models.registry import scheme
from mixedflows.runtime.parallel import warn
from mixedflows.schemes.darcy import barriers, bore
from mixedflows.schemes.darcy.barus import BarusLaw
from mixedflows.schemes.darcy.wells import WellSource
from mixedflows.solvers.driver import Solver, solving
from mixedflows.solvers.problem import Options, Problem, Statistics

RESOLVED_BORE = 4
"""Cells show the pressure in a bore if they are at most this many radii wide for each order."""


@scheme(Darcy)
class DarcyScheme(Porous[Darcy]):
    """The scheme in u and the potential p, with the flux set in the space, solved at once."""

    _other_method = "leave out the method"
    supports_revolved = True

    def __init__(self, model: Darcy, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method, model.viscosity, model.permeability)
        self.p.name = "potential"
        self.law = BarusLaw(self.mesh, model.barus)
        self.gamma = self.law.gamma
        if model.barus and not all(map(is_zero, model.barriers.values())):
            raise InputError("barriers that are not sealed need barus=0")
        if method and (name := self.unpublished_term):
            raise InputError(f"method={method!r} takes no {name}; leave out the method")

    @property
    def unpublished_term(self) -> str | None:
        """The name of a term of the model that the paper's schemes and estimator do not cover."""
        return "leakage" if self.model.leakage else "barriers" if self.model.barriers else None

    @classmethod
    @override
    def _why_not_curved(cls, model: Darcy, domain: Domain, degree: int) -> str | None:
        return None

    @override
    def _why_not_revolved(self) -> str | None:
        if self.split is not None:
            return "the multiplier method is written for the plane; leave out the method"
        if self.model.wells:
            return (
                "a Well would be a ring. Let the mesh begin at the radius of the bore, and give "
                "its wall a FlowRate or a Pressure"
            )
        return None

    @override
    def _takes(self, patch: Patch) -> bool:
        if self.model.barus and patch.port and patch.fixes_level:
            raise InputError(
                f"the Resistance on {patch.key!r} needs barus=0, as it is not linear in the "
                "potential; Leaky takes any barus"
            )
        return self.split is None or patch.port is None

    @cached_property
    def wells(self) -> WellSource | None:
        """The source of the wells, if there are any."""
        return WellSource(self, self.model.wells, self.mobility) if self.model.wells else None

    @cached_property
    def distributed_source(self) -> Expr:
        """The source without the wells."""
        return self.data("source", self.model.source, role=Role.SOURCE)

    @cached_property
    @override
    def source(self) -> Expr:
        distributed = self.distributed_source
        return distributed if self.wells is None else distributed + self.wells.density

    @cached_property
    def leakage(self) -> tuple[Expr, Expr] | None:
        """The c and P_0 of the model's leakage, if it has any."""
        if (leaky := self.model.leakage) is None:
            return None
        name = "the {} of the leakage".format
        leakance = self.data(name("conductance"), leaky.conductance, 0, Range.NONNEGATIVE)
        return leakance, self.data(name("pressure"), leaky.pressure)

    def sink(self, pressure: Expr) -> Expr:
        """Return c (P - P_0), what leaks out of each unit of volume."""
        if self.leakage is None:
            return ufl.zero()
        leakance, beyond = self.leakage
        return leakance * (pressure - beyond)

    @property
    def pressure(self) -> Expr:
        """P, in terms of the potential."""
        return self.law.pressure(self.p) if self.model.barus else self.p

    @property
    def leakage_dx(self) -> ufl.Measure:
        """The measure of the terms that hold the leakage."""
        degree = self.fine if self.model.barus else 2 * self.degree
        return self.dx(degree, *(self.leakage or ()))

    @cached_property
    def barriers(self) -> list[barriers.Barrier]:
        """The walls inside the domain."""
        return barriers.place(self.data, self.model.barriers)

    @property
    @override
    def _inner_parts(self) -> list[Key | tuple[Key, ...]]:
        return list(self.model.barriers)

    @cached_property
    @override
    def flux_sides(self) -> NDArray[np.int32]:
        sealed = (barrier.sides for barrier in self.barriers if barrier.resistance is None)
        return np.concatenate([super().flux_sides, *sealed])

    @cached_property
    @override
    def _connected(self) -> pieces.Pieces:
        sealed = [barrier.facets for barrier in self.barriers if barrier.resistance is None]
        return find_pieces(self.mesh, np.concatenate(sealed)) if sealed else super()._connected

    @override
    def _pieces_with_level(self) -> NDArray[np.bool_]:
        flags = super()._pieces_with_level()
        if self.leakage is None:
            return flags
        leakance, _ = self.leakage
        dx = self.leakage_dx
        [cells] = forms.integrate_by_cell(self.data.cellwise, lambda z: leakance * z * dx)
        return flags | (pieces.integrals(self.domain, cells, self._connected) > 0)

    @override
    def prepare(self) -> None:
        super().prepare()
        if self.leakage and not self.closed and not any(p.fixes_level for p in self.patches):
            leakance, beyond = self.leakage
            level, weight = self.integrate(
                level=leakance * self.law.potential(beyond) * self.leakage_dx,
                weight=leakance * self.leakage_dx,
            ).values()
            self.p.x.array[:] = level / (weight or 1)

    @cached_property
    def leaks(self) -> dict[Patch, Expr]:
        """The resistance, one over the conductance, of each leaky piece of the boundary."""
        name = "the conductance of Leaky"
        allowed = Range.POSITIVE_OR_INFINITE
        leaks = {}
        for patch in self._prescribing(normal=ROBIN):
            conductance = cast(Leaky, patch.condition).conductance
            leaks[patch] = 1 / self.data(name, conductance, 0, allowed, sides=patch.sides)
        return leaks

    @override
    def boundary_pressure(self, patch: Patch) -> Expr:
        return patch.value if patch.port else self.law.potential(self._outer_pressure(patch))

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
        """(alpha u, u) + <u.n / conductance, u.n>: the squared energy norm, but for any leakage."""
        form = inner(self.alpha * u, u) * dx
        for patch, resistance in self.leaks.items():
            form += resistance * dot(u, self.n) ** 2 * patch.ds(degree=self.fine)
        return form + self.barrier_term(u, u)

    def barrier_term(self, u: Expr, v: Expr) -> ufl.Form:
        """<u.n / conductance, v.n> on the barriers that are not sealed."""
        form = ufl.Form([])
        for barrier in self.barriers:
            if barrier.resistance is not None:
                drop = barrier.resistance * dot(u, self.n)
                form += drop * dot(v, self.n) * barrier.ds(degree=self.fine)
        return form

    @property
    def pressure_gradient(self) -> Expr:
        """The discrete pressure gradient: r = (1 - gamma p) f - alpha u."""
        return (1 - self.gamma * self.p) * self.force - self.alpha * self.u

    def barus_term(self, p: Expr, v: Expr) -> ufl.Form:
        """(gamma p f, v)."""
        return self.gamma * p * inner(self.force, v) * self.force_dx

    def operator(self, v: Expr, q: Expr, p: Expr) -> ufl.Form:
        """Return the left-hand sides, with the given potential in the Barus term."""
        operator = self.drag_term(v) + self.divergence_terms(v, q)
        operator += self.barrier_term(self.u, v)
        if self.leakage:
            operator -= self.sink(self.pressure) * q * self.leakage_dx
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
            shared_data=[(self.force, self.force_dx)] if self.model.barus else (),
            needs_lu=bool(self.model.barus) and not is_zero(self.model.force),
            ports=ports.equations(self, self.u),
        )

    @property
    def pressure_mode(self) -> dict[fem.Function, np.ndarray]:
        """The null vector of a closed domain, or one near it if gamma f is not zero."""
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
        shift = self.law.shift_to_zero_mean(
            self.p.function_space, first[1], direction[1], self._coordinates.axis
        )
        for unknown, start, change in zip(self.unknowns, first, direction, strict=True):
            unknown.x.array[:] = start + shift * change

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        def improved() -> fem.Function:
            return self.law.pressure_field(
                reconstruction.potential(self, self.pressure_gradient, self.p)
            )

        fields: dict[str, Callable[[], fem.Function]] = {
            "velocity": lambda: self.u,
            "pressure": Recipe(self.pressure, lambda: self.law.pressure_field(self.p)),
            "postprocessed_pressure": improved,
        }
        if self.model.barus:
            fields["potential"] = lambda: self.p
            fields["transformed_pressure"] = self.field(-self.gamma * self.p, self.degree)
        return fields

    @override
    def _pressure_integral(self, patches: Sequence[Patch]) -> ufl.Form:
        """Take the trace from (grad p, psi) + (p, div psi) = <p, psi.n>, with psi.n = 1."""
        sides = np.concatenate([patch.sides for patch in patches])
        cells, *lifts = reconstruction.normal_lifts(self, sides, [forms.constant(self.mesh, 1)])
        psi = lifts[0]
        pressure = self._expression("pressure")
        gradient = self.pressure_gradient / (1 - self.gamma * self.p)  # From the potential's.
        form = (dot(gradient, psi) + pressure * self.div(psi)) * self._coordinates.weighted(cells)
        if self._coordinates.revolved:
            # On a curved facet psi.n misses the area a little, and an ambient pressure shows it.
            missed = pressure * (1 - dot(psi, self.n))
            form += sum(missed * patch.ds(degree=self.fine) for patch in patches)
        return form

    @override
    def _point_form(self, name: str, point: NDArray) -> ufl.Form | None:
        [number] = bore.well_at(self.model.wells, point[None])
        return self._in_bore(number, point)[0] if name == "pressure" and number >= 0 else None

    @override
    def _point_values(self, name: str, points: NDArray, values: NDArray) -> NDArray:
        if name not in {"pressure", "postprocessed_pressure"}:
            return values
        numbers = bore.well_at(self.model.wells, points)
        for i in np.flatnonzero(numbers >= 0):
            form, spacing = self._in_bore(numbers[i], points[i])
            well = self.model.wells[numbers[i]]
            if form is not None:
                values[i] = self.integrate(bore=form)["bore"]
            elif spacing > RESOLVED_BORE * (self.degree + 1) * well.radius:
                warn(
                    self.mesh.comm,
                    f"the pressure in the bore of {well} misses the drop within its cell, which is "
                    f"{spacing:.3g} wide: the flow round the well is not plainly radial over "
                    "several cells. Adapt with goals.at('pressure', point) as the goal",
                )
        return values

    def _in_bore(self, number: int, point: NDArray) -> tuple[ufl.Form | None, float]:
        """State the pressure at a point in a well, if a ring gives it; and the cells' width."""
        assert self.wells is not None
        walls = np.concatenate([np.zeros(0, np.int32), *(b.facets for b in self.barriers)])
        ring = bore.Ring(self, self.model.wells[number], point, self.wells.mobilities, walls)
        source = self.distributed_source - self.imbalance - self.sink(self.p)
        return ring.pressure(source, self.leakage[0] if self.leakage else None), ring.spacing

    _longest_tail = 200  # At a corner of high contrast, a degree gains next to nothing.

    @property
    @override
    def _energy_field(self) -> fem.Function:
        return self.u

    @override
    def _unresolved_errors(
        self, remainder: Mapping[fem.Function, fem.Function]
    ) -> dict[str, NDArray]:
        return {} if self.wells is None else {"wells": self.wells.goal_error(remainder[self.u])}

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
            "source": self.div(u) + self.sink(pressure),
            Pressure: pressure,
            Leaky: pressure,  # Less the drop across the layer, which each patch takes off.
            Flux: dot(u, self.n),
        }

    @override
    def energy(self) -> float:
        dx = self.dx(2 * self.degree + 2, self.alpha)
        squared = self.dissipation(self.u, dx)
        if self.leakage:
            squared += (
                self.sink(self.pressure) * (self.pressure - self.leakage[1]) * self.leakage_dx
            )
        return self.norms(energy=squared)["energy"]

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        u, pressure = self.exact_fields(exact)
        dx = self.dx(self.fine)
        error = u - self.u
        energy = self.dissipation(error, dx)
        if self.leakage:
            energy += self.leakage[0] * (pressure - self.pressure) ** 2 * dx
        found = self.norms(
            velocity=(square(error) + self.div(error) ** 2) * dx,
            pressure=(pressure - self.law.pressure(self.p)) ** 2 * dx,
            transformed_pressure=(self.paper_scale * (self.law.potential(pressure) - self.p)) ** 2
            * dx,
            energy=energy,
        )
        if trouble := self.law.without_inverse(self.p):
            warn(self.mesh.comm, f"the error of the pressure counts as infinite: {trouble}")
            found["pressure"] = np.inf
        return {**found, "total": float(np.hypot(found["velocity"], found["transformed_pressure"]))}
