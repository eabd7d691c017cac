"""Linear solves with a Jacobian, refined until every block of the solution is accurate."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError
from mixedflows.parallel import norm, total
from mixedflows.solvers import petsc
from mixedflows.solvers.accuracy import ROUND_OFF, Accuracy
from mixedflows.solvers.jacobian import Jacobian, scaled
from mixedflows.solvers.problem import Statistics

Reason = PETSc.KSP.ConvergedReason

DEFAULTS = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_max_it": 50}

BLOCK_TOLERANCE = 1e-6
"""The error, relative to the least of the blocks, beyond which a solution is refined."""

STEP_TOLERANCE = 1e-2
"""The same for a step of Newton's method."""

REFINEMENTS = 20
"""The most steps of iterative refinement."""

SHORT_BASIS, LONG_BASIS = 2, 50
"""FGMRES holds two vectors an iteration, so it gets room for many only once a few have failed."""


class LinearFailure(Exception):
    """A linear solve failed. The message says how."""


class LinearSolver:
    """A Krylov method on a Jacobian, which it owns.

    Attributes:
        options: All PETSc options, the user's included.
    """

    def __init__(
        self, jacobian: Jacobian, statistics: Statistics, petsc_options: Mapping[str, object]
    ) -> None:
        self.jacobian, self.system, self.statistics = jacobian, jacobian.system, statistics
        self.options = {**DEFAULTS, **jacobian.defaults(), **petsc_options}
        self.accuracy = Accuracy(jacobian)
        own_basis = "ksp_gmres_restart" not in self.options
        self._short = own_basis and jacobian.exact and self.system.linear
        self.ksp = PETSc.KSP().create(self.system.comm)
        self.ksp.setOptionsPrefix(petsc.PREFIX)
        self.ksp.setOperators(jacobian.matrix)
        with self.reading_options(petsc_options):
            self.ksp.setFromOptions()
            jacobian.attach(self.ksp)
        if own_basis:
            self.ksp.setGMRESRestart(LONG_BASIS)
        self.ksp.addConvergenceTest(_round_off_test)

    @contextmanager
    def reading_options(self, blamed: Mapping[str, object]) -> Iterator[None]:
        """Hold the options while a block reads them, and blame the user's if PETSc refuses."""
        try:
            with petsc.options(self.options):
                yield
        except PETSc.Error as error:
            self.destroy()
            raise InputError(f"PETSc refuses the options {dict(blamed)}:\n{error}") from None

    def destroy(self) -> None:
        """Free the PETSc objects, the Jacobian's too."""
        self.ksp.destroy()
        self.jacobian.destroy()

    def first_residual(self) -> NDArray[np.float64]:
        """Bring the system's state to the level of the boundary's pressure; return its residual."""
        system = self.system
        residual = self.jacobian.restrict(system.residual())
        if level := self.accuracy.level(residual):
            mode = np.where(self.jacobian.scale, system.pressure_mode, 0)
            system.state = system.state + level * mode
            residual = self.jacobian.restrict(system.residual())
        self.accuracy.begin(residual)
        return residual

    def _aim(self, state: NDArray) -> None:
        """Spare the next linear solve the digits that no block of a state would notice."""
        if "ksp_atol" not in self.options:
            least = min(self.accuracy.reference, self.accuracy.weakest(state))
            self.ksp.setTolerances(atol=self.jacobian.floor * least)

    def solve(self) -> None:
        """Solve a linear system from its present state."""

        def residual(state: NDArray) -> NDArray[np.float64]:
            self.system.state = state
            return self.jacobian.restrict(self.system.residual())

        self.statistics.newton_steps += 1
        first = self.first_residual()
        self._aim(start := self.system.state)
        rtol = self.ksp.getTolerances()[0]
        self.system.state = self._refine(start, first, lambda x, _: residual(x), rtol)

    def newton_step(self, residual: NDArray, state: NDArray, forcing: float) -> NDArray[np.float64]:
        """Solve for the step to subtract from a state, so well that it spoils no block.

        Within that, it may leave the share `forcing` of the residual.
        """
        accuracy, rtol = self.accuracy, self.ksp.getTolerances()[0]
        self._aim(state)
        step = self._krylov(residual, max(rtol, forcing))
        for _ in range(REFINEMENTS):
            left, new = self.ksp.getResidualNorm(), state - self.jacobian.expand(step)
            enough = max(STEP_TOLERANCE, 100 * rtol) * accuracy.weakest(new)
            if left <= enough or accuracy.at_round_off(left, new):
                break
            self._aim(new)
            step += self._krylov(residual - petsc.apply(self.jacobian.matrix, step), rtol)
        return step

    def solve_transposed(self, right: NDArray, rtol: float) -> NDArray[np.float64]:
        """Solve J^T z = right, less the part of it that the nullspace makes incompatible."""
        jacobian, comm = self.jacobian, self.system.comm
        null = self.system.nullspace
        weights = scaled(null, jacobian.scale**2)
        if mass := total(comm, null @ weights):
            right = right - total(comm, null @ right) / mass * weights
        right = jacobian.restrict(right)
        transpose = not jacobian.is_symmetric()
        accuracy, self.accuracy = self.accuracy, Accuracy(jacobian)
        self.accuracy.reference = norm(comm, right)
        self.ksp.setTolerances(atol=0)
        try:
            if transpose:
                jacobian.transpose()
                self.ksp.setOperators(jacobian.matrix)
            return self._refine(np.zeros_like(right), -right, lambda _, left: left, rtol)
        finally:
            self.accuracy = accuracy
            if transpose:
                jacobian.transpose()
                self.ksp.setOperators(jacobian.matrix)

    def _refine(
        self,
        state: NDArray,
        residual: NDArray,
        evaluate: Callable[[NDArray, NDArray], NDArray],
        rtol: float,
    ) -> NDArray[np.float64]:
        """Correct a state until it is accurate.

        Args:
            state: The first guess.
            residual: Its residual.
            evaluate: Returns the residual of a state, given what the matrix makes of it.
            rtol: The tolerance of the first correction.
        """
        accuracy, comm = self.accuracy, self.system.comm
        tolerance = max(BLOCK_TOLERANCE, 1000 * rtol)  # The user may have asked for less.
        target = rtol
        for refined in range(REFINEMENTS):
            step = self._krylov(-residual, target)
            change = self.jacobian.expand(step)
            state = state + change
            residual = residual + petsc.apply(self.jacobian.matrix, step)
            left, reference = norm(comm, residual), accuracy.reference
            if not accuracy.solves(left, state, 100 * rtol):
                raise LinearFailure(f"it left {left / reference:.1e} of the residual")
            enough = tolerance * min(reference, accuracy.weakest(state))
            if (not refined and left <= enough) or accuracy.settled(change, state, left, tolerance):
                return state
            residual = evaluate(state, residual)
            if (left := norm(comm, residual)) <= enough:
                return state
            target = max(rtol, BLOCK_TOLERANCE, enough / left / 10)
            self.ksp.setTolerances(atol=0)
        raise LinearFailure(
            "the matrix is singular to working precision: each correction still changes the "
            f"solution by {accuracy.share(change, state):.0e} of its size"
        )

    def _krylov(self, right: NDArray, rtol: float) -> NDArray[np.float64]:
        ksp, solution = self.ksp, np.zeros_like(right)
        own, *_, limit = ksp.getTolerances()
        comm = self.system.comm
        with petsc.vector(comm, right) as b, petsc.vector(comm, solution) as x:
            if self._short:
                ksp.setGMRESRestart(SHORT_BASIS)
            ksp.setTolerances(rtol, max_it=min(limit, 2 * SHORT_BASIS) if self._short else limit)
            ksp.solve(b, x)
            self._count()
            if self._short and ksp.getConvergedReason() == Reason.DIVERGED_MAX_IT:
                self._short = False
                ksp.setGMRESRestart(LONG_BASIS)
                ksp.setTolerances(max_it=limit)
                ksp.solve(b, x)
                self._count()
        ksp.setTolerances(own, max_it=limit)
        if ksp.getConvergedReason() <= 0:
            why, self.jacobian.failure = self.jacobian.failure, None
            raise LinearFailure(why or petsc.why_stopped(ksp))
        return solution

    def _count(self) -> None:
        """Add to the statistics the outer method's iterations, or the inner one's if it has any."""
        inner, self.jacobian.inner_iterations = self.jacobian.inner_iterations, 0
        self.statistics.linear_iterations += inner or self.ksp.getIterationNumber()


def _round_off_test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
    """Stop a slow solve whose solution is so large that round-off hides the rest of its load."""
    if iteration and iteration % 10 == 0 and ksp.getType() == "fgmres":
        solution = ksp.buildSolution()
        size = solution.norm()
        solution.destroy()
        if residual <= ROUND_OFF / 100 * size:
            return Reason.CONVERGED_ATOL
    return Reason.ITERATING
