"""The error bar of a goal: one adjoint solve, and the residuals of both, one degree higher.

This is a dual-weighted residual estimate (Becker and Rannacher, 2001) whose weights come from the
hierarchical estimator, so nothing is solved at a higher degree. With the adjoint z,

    E = the estimator's two sums, for the residuals of the flow and of z
    W = the error from the gap between the walls and their true shapes, by `walls`
    bar = 2.5 E + 1.5 W + 2.5 |z . (what the solver left of the equations)|

The three factors are fitted.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.adaptivity.assessment import (
    Assessor,
    goal_assessors,
    goal_estimate,
    solve_and_keep,
    with_blind_spots,
)
from mixedflows.adaptivity.history import Step
from mixedflows.domain.domain import record_of
from mixedflows.estimators import blind_spots
from mixedflows.fem import spaces
from mixedflows.goals.definitions import Goal
from mixedflows.goals.estimate import GoalEstimate
from mixedflows.goals.functional import Functional, derivatives, require_support
from mixedflows.goals.quantity import Quantity
from mixedflows.runtime.parallel import total
from mixedflows.schemes.taylor_hood import walls
from mixedflows.schemes.taylor_hood.estimator import HigherDegree
from mixedflows.schemes.taylor_hood.iteration import IterativeSolver
from mixedflows.schemes.taylor_hood.scheme import TaylorHoodScheme
from mixedflows.solution import Solution

SAFETY = 2.5
"""The bar over E, and over the solver's error."""

WALL_SAFETY = 1.5
"""The bar over W."""

PEAK = 10
"""A cell with so many times the mean error may lie at a singularity."""

SATURATION = 0.45, 0.1
"""What a plan of refinement takes one more degree to leave of the error: there, and elsewhere."""

GOAL_ROUND_OFF = 1e-14
"""The least bar, over the sum of the magnitudes of the goal's terms."""


@goal_assessors.register(TaylorHoodScheme, "scaled")
class OneAdjoint(Assessor):
    """Gives the bar above."""

    scheme: TaylorHoodScheme
    _higher: HigherDegree | None = None

    @override
    def check(self, goal: Goal) -> None:
        require_support(self.scheme, goal)

    @override
    def solve(self, stack: ExitStack) -> Solution:
        self._solver: Any
        solution, self._solver = solve_and_keep(self.scheme, self.options, stack)
        if isinstance(self._solver, IterativeSolver):
            self._unsolved = self._solver.residual()
        else:
            self._unsolved = np.where(self._solver.system.fixed, 0, self._solver.system.residual())
        return solution

    @override
    def __call__(self, goal: Goal, before: Sequence[Step]) -> tuple[GoalEstimate, Quantity]:
        s = self.scheme
        comm = s.mesh.comm
        functional = Functional(s, goal)
        value = functional.value()
        form, load, z, r = self._adjoint(functional)

        higher = self._higher = self._higher or HigherDegree(s)
        lagrangian = form - sum(s.residual(higher.terms, z, r))
        tests = zip(s.unknowns, (higher.v, higher.q), strict=True)
        residuals = higher.assemble(*(ufl.derivative(lagrangian, *pair) for pair in tests))
        products = higher.products(higher.without_ports(residuals))
        by_cell = {name: SAFETY * cells for name, cells in products.items()}
        by_cell["shapes"] = WALL_SAFETY * walls.shape_errors(s, z, functional)
        terms = {name: total(comm, cells) for name, cells in by_cell.items()}
        join = s.discretization.join
        terms["solver"] = SAFETY * abs(total(comm, join(z.x.array, r.x.array) @ self._unsolved))
        size = abs(value) + total(comm, abs(load) @ abs(join(s.u.x.array, s.p.x.array)))
        terms["round-off"] = GOAL_ROUND_OFF * size
        errors = np.sum([*by_cell.values()], axis=0)
        peaks = errors > PEAK * total(comm, errors) / s.domain.num_cells
        estimate = replace(
            goal_estimate(s, value, terms, errors),
            saturation=np.where(peaks, *SATURATION),
            degree=s.degree,
        )
        spots = blind_spots.of_goal(s, {s.u: z, s.p: r}, size)
        return with_blind_spots(estimate, Quantity(value, estimate.total), spots)

    def _adjoint(self, goal: Functional) -> tuple[ufl.Form, NDArray, fem.Function, fem.Function]:
        """Return the J that the adjoint belongs to, its load, and its velocity and pressure."""
        s = self.scheme
        form = goal.form
        lifting = self._port_lifting(goal)
        z, r = (spaces.function(unknown.function_space) for unknown in s.unknowns)
        lifted = form
        if lifting is not None:
            lifted = form - s.residual(s.discretization.terms, lifting, r)[0]
        gradient = derivatives(s, lifted)
        velocity, pressure = (gradient.get(f, np.zeros_like(f.x.array)) for f in s.unknowns)
        if s.sealed.any():  # There the goal sees the pressure less its mean.
            weight = self._level_weight(pressure)
            form -= weight * s.p * s.dx(s.degree)
            pressure = pressure - derivatives(s, weight * s.p * s.dx(s.degree))[s.p]
        load = s.discretization.join(velocity, pressure)
        if isinstance(self._solver, IterativeSolver):
            adjoint = self._solver.solve_adjoint(load, self._newton_terms)
        else:
            adjoint = self._solver.solve_adjoint(load)
        s.discretization.split(adjoint, z, r)
        if lifting is not None:
            z.x.array[:] += lifting.x.array
        return form, load, z, r

    def _port_lifting(self, goal: Functional) -> fem.Function | None:
        """Return a velocity whose outflow at each port is the derivative of J by its pressure.

        The adjoint must have those outflows. Less this lifting it has none, as the solver expects.
        """
        s = self.scheme
        ports = [port for port in s.discretization.ports if port.pressure in goal.form.constants()]
        if not ports:
            return None
        owned = s.discretization.velocities
        rows = np.array([port.outflow[s.u] for port in ports])
        value = goal.value()
        slopes = []
        for port in ports:  # J is affine in the pressure, so a difference is exact.
            pressure = float(port.pressure)
            shift = abs(pressure) or 1.0
            port.pressure.value = pressure + shift
            slopes.append((goal.value() - value) / shift)
            port.pressure.value = pressure
        gram = s.mesh.comm.allreduce(rows[:, owned] @ rows[:, owned].T)
        lifting = spaces.function(s.u.function_space)
        lifting.x.array[:] = np.linalg.solve(gram, slopes) @ rows
        return lifting

    def _level_weight(self, gradient: NDArray) -> fem.Function:
        """Return in each sealed piece the derivative of J by the pressure's level, per volume."""
        s = self.scheme
        owned = s.p.function_space.dofmap.index_map.size_local
        sums = np.bincount(s.pressure_pieces()[:owned], gradient[:owned], len(s.sealed))
        weights = s.sealed * s.mesh.comm.allreduce(sums) / s._piece_integrals(1)
        return s.data.from_cells(weights[record_of(s.domain).pieces[1]])

    def _newton_terms(self, z: fem.Function) -> ufl.Form:
        """Differentiate the momentum equation, tested with z, by its wind alone."""
        s = self.scheme
        wind = s.u.copy()
        terms = s.terms(wind)
        return ufl.derivative(terms.momentum(s.u, z) - s.momentum_load(terms, z), wind)
