"""An inner Krylov method on the reduced system, with a lagged multigrid preconditioner."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import override

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.runtime.parallel import norm
from mixedflows.solvers import petsc
from mixedflows.solvers.condensed import PREFIX, Condensation, Condensed
from mixedflows.solvers.ports import EquivalentLoadTest
from mixedflows.solvers.reduced_ports import ReducedBorder

SLOWDOWN = 1.5
"""A preconditioner is renewed once a digit costs this many times the iterations it first did."""

TRIAL = 40
"""A preconditioner from an earlier state may take so many iterations in any case."""


class Iterative[C: Condensation](Condensed[C]):
    """The reduced system solved by a Krylov method. Newton's method reuses its preconditioner."""

    iterative = True
    lag = 2e-3

    rtol: float
    """The tolerance for a linear problem."""

    def __init__(self, condensation: C) -> None:
        super().__init__(condensation)
        self.floor = self.rtol / 100
        self._cost = 0.0  # Iterations for each digit that the residual gains.
        self._fresh_cost = 0.0  # The same, when the preconditioner was new.
        self._digits = 1.0
        self._fresh = True

    def __str__(self) -> str:
        return "iterative solver (multigrid on the facet unknowns)"

    @abstractmethod
    def reduced_defaults(self) -> Mapping[str, object]:
        """Return the PETSc options of the reduced solver."""

    @abstractmethod
    def set_operators(self, matrix: PETSc.Mat, renew: bool) -> None:
        """Give the reduced solver its matrix, its method and, if asked, a new preconditioner."""

    @override
    def defaults(self) -> Mapping[str, object]:
        outer = {"ksp_rtol": self.rtol if self.system.linear else 1e-4, "ksp_max_it": 8}
        return outer | petsc.prefixed(PREFIX, {"ksp_max_it": 500, **self.reduced_defaults()})

    @override
    def attach(self, ksp: PETSc.KSP) -> None:
        super().attach(ksp)
        if self.border:
            self.solver.addConvergenceTest(EquivalentLoadTest(self.rtol / 2))

    @override
    def prepare(self) -> None:
        if self.stale:
            self._reduced = self.condensation.condense()
            self._set_up(self.renew or self._cost > SLOWDOWN * self._fresh_cost)
            self.stale = False
            self.renew = False
        # The outer method hands over a residual of norm one. Meet its tolerance in one solve.
        rtol, atol, *_ = self.outer.getTolerances()
        if self.outer.getIterationNumber() == 0:
            self._target = max(rtol * self.outer.getResidualNorm(), atol)
        reduction = min(0.5 * self._target / self.outer.getResidualNorm(), 0.1)
        self.solver.setTolerances(rtol=0, atol=reduction)
        self._digits = -np.log10(reduction)

    @override
    def reduced_solve(self, right: NDArray) -> NDArray[np.float64]:
        limit = self.solver.getTolerances()[3]
        trial = max(TRIAL, int(SLOWDOWN * self._fresh_cost * self._digits))
        self.solver.setTolerances(max_it=limit if self._fresh else min(limit, trial))
        solution = super().reduced_solve(right)
        self.solver.setTolerances(max_it=limit)
        iterations = self.solver.getIterationNumber()
        self.inner_iterations += iterations
        if self.solver.getConvergedReason() <= 0 and not self._fresh:
            return self._finish_afresh(right, solution)
        if self.applications == 1:
            self._cost = iterations / self._digits
            self._fresh_cost = self._fresh_cost or self._cost
        return solution

    def _finish_afresh(self, right: NDArray, reached: NDArray) -> NDArray[np.float64]:
        """Renew the preconditioner, and go on from what the old one has gained, if anything."""
        comm = self.system.comm
        self._set_up(renew=True)
        rest = right - petsc.apply(self.solver.getOperators()[0], reached)
        left = norm(comm, rest) / norm(comm, right)
        if not left < 1:
            return self.reduced_solve(right)
        self._digits = max(self._digits + np.log10(left), 1)
        return reached + self.reduced_solve(rest)

    @override
    def condensed_solve(self, residual: NDArray) -> NDArray[np.float64]:
        if self.border is None:
            return super().condensed_solve(residual)
        return self._reduced_border.solve(residual, self.reduced_solve)

    def _set_up(self, renew: bool) -> None:
        self.set_operators(self._reduced, renew)
        if self.border:
            matrix, preconditioned = self.solver.getOperators()
            self._reduced_border = ReducedBorder(self.border, self.condensation, matrix)
            self.solver.setOperators(self._reduced_border.operator, preconditioned)
            self.solver.getPC().setUseAmat(False)
        self._fresh = renew
        self._fresh_cost = 0.0 if renew else self._fresh_cost
        self.solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self.solver.setFromOptions()
        PETSc.garbage_cleanup(self.system.comm)
