"""FGMRES with iterative refinement, until every block of the solution is accurate."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError
from mixedflows.runtime.failures import is_petscs_own
from mixedflows.runtime.parallel import norm, total
from mixedflows.solvers import petsc
from mixedflows.solvers.accuracy import RESIDUAL_ROUND_OFF, Accuracy
from mixedflows.solvers.jacobian import Jacobian, scaled
from mixedflows.solvers.ports import EquivalentLoadTest
from mixedflows.solvers.problem import Statistics

Reason = PETSc.KSP.ConvergedReason

DEFAULTS = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_max_it": 50}

BLOCK_TOLERANCE = 1e-6
"""The error, relative to the smallest block, beyond which a solution is refined."""

STEP_TOLERANCE = 1e-2
"""The same for a step of Newton's method."""

REFINEMENTS = 20
"""The most steps of iterative refinement."""

SHORT_RESTART = 2
"""FGMRES stores two vectors an iteration, so with exact factors it starts with this restart."""

LONG_RESTART = 50
"""The restart otherwise, and once the short one has failed."""


class LinearFailure(Exception):
    """A linear solve failed. The message says how."""


class LinearSolver:
    """A Krylov method on a Jacobian, which it owns.

    Attributes:
        options: All PETSc options, the user's included.
        read: The names of those that PETSc has read so far.
    """

    def __init__(
        self, jacobian: Jacobian, statistics: Statistics, petsc_options: Mapping[str, object]
    ) -> None:
        self.jacobian = jacobian
        self.system = jacobian.system
        self.statistics = statistics
        self.options = {**DEFAULTS, **jacobian.defaults(), **petsc_options}
        self.read: set[str] = set()
        self.accuracy = Accuracy(jacobian)
        own_restart = "ksp_gmres_restart" not in self.options
        self._short_restart = own_restart and jacobian.exact and self.system.linear
        self._short_restart &= jacobian.border is None  # Each port may take an iteration.
        self.ksp = PETSc.KSP().create(self.system.comm)
        self.ksp.setOptionsPrefix(petsc.PREFIX)
        self.ksp.setOperators(jacobian.operator, jacobian.matrix)
        with self.reading_options(petsc_options):
            self.ksp.setFromOptions()
            jacobian.attach(self.ksp)
        if own_restart:
            self.ksp.setGMRESRestart(LONG_RESTART)
        self.ksp.addConvergenceTest(
            EquivalentLoadTest(100 * jacobian.floor) if jacobian.border else _round_off_test
        )

    @contextmanager
    def reading_options(self, blamed: Mapping[str, object]) -> Iterator[None]:
        """Hold the options while a block reads them, and blame the user's if PETSc refuses."""
        try:
            with petsc.options(self.options, self.read):
                yield
        except PETSc.Error as error:
            if not is_petscs_own(error):
                raise
            self.destroy()
            raise InputError(f"PETSc refuses the options {dict(blamed)}:\n{error}") from None

    def destroy(self) -> None:
        """Free the PETSc objects, the Jacobian's too."""
        self.ksp.destroy()
        self.jacobian.destroy()

    def first_residual(self) -> NDArray[np.float64]:
        """Shift the state's pressure to the level of the boundary data, and return the residual."""
        system = self.system
        residual = self.jacobian.restrict(system.residual())
        if level := self.accuracy.pressure_level(residual):
            mode = np.where(self.jacobian.scale, system.pressure_mode, 0)
            system.state = system.state + level * mode
            residual = self.jacobian.restrict(system.residual())
        self.accuracy.begin(residual)
        return residual

    def _set_absolute_tolerance(self, state: NDArray) -> None:
        """Let the next solve stop at a residual too small to change any block of a state."""
        if "ksp_atol" not in self.options:
            least = min(self.accuracy.reference, self.accuracy.smallest_block(state))
            self.ksp.setTolerances(atol=self.jacobian.floor * least)

    def solve(self) -> None:
        """Solve a linear system from its present state."""

        def residual(state: NDArray) -> NDArray[np.float64]:
            self.system.state = state
            return self.jacobian.restrict(self.system.residual())

        self.statistics.newton_steps += 1
        first = self.first_residual()
        self._set_absolute_tolerance(start := self.system.state)
        rtol = self.ksp.getTolerances()[0]
        self.system.state = self._refine(start, first, lambda x, _: residual(x), rtol)

    def newton_step(self, residual: NDArray, state: NDArray, forcing: float) -> NDArray[np.float64]:
        """Solve for the step to subtract from a state, as in an inexact Newton method.

        The residual falls by the factor `forcing`, and further if the error would otherwise be
        large beside the smallest block.
        """
        accuracy = self.accuracy
        rtol = self.ksp.getTolerances()[0]
        self._set_absolute_tolerance(state)
        step = self._krylov(residual, max(rtol, forcing))
        for _ in range(REFINEMENTS):
            remaining = self.ksp.getResidualNorm()
            new = state - self.jacobian.expand(step)
            # At round-off Newton's method may stop, and keep whatever this step leaves.
            last = accuracy.at_round_off(remaining, new)
            tolerance = max(BLOCK_TOLERANCE if last else STEP_TOLERANCE, 100 * rtol)
            if remaining <= tolerance * accuracy.smallest_block(new):
                break
            self._set_absolute_tolerance(new)
            rest = residual - petsc.apply(self.jacobian.operator, step)
            step += self._krylov(rest, tolerance if last else rtol)
            if last:
                break
        return step

    def solve_transposed(self, right: NDArray, rtol: float) -> NDArray[np.float64]:
        """Solve J^T z = right, less the part of it that the nullspace makes incompatible."""
        jacobian = self.jacobian
        comm = self.system.comm
        null = self.system.nullspace
        weights = scaled(null, jacobian.scale**2)
        if mass := total(comm, null @ weights):
            right = right - total(comm, null @ right) / mass * weights
        right = jacobian.restrict(right)
        if jacobian.border:  # It is symmetric, so the adjoint has the same, with zero data.
            right, _ = jacobian.border.eliminate(right, 0 * jacobian.border.a)
        transpose = not jacobian.is_symmetric()
        accuracy = self.accuracy
        self.accuracy = Accuracy(jacobian)
        self.accuracy.reference = norm(comm, right)
        self.ksp.setTolerances(atol=0)
        try:
            if transpose:
                jacobian.transpose()
                self.ksp.setOperators(jacobian.operator, jacobian.matrix)
            return self._refine(np.zeros_like(right), -right, lambda _, remaining: remaining, rtol)
        finally:
            self.accuracy = accuracy
            if transpose:
                jacobian.transpose()
                self.ksp.setOperators(jacobian.operator, jacobian.matrix)

    def _refine(
        self,
        state: NDArray,
        residual: NDArray,
        evaluate: Callable[[NDArray, NDArray], NDArray],
        rtol: float,
    ) -> NDArray[np.float64]:
        """Correct a state by iterative refinement until it is accurate.

        Args:
            state: The first guess.
            residual: Its residual.
            evaluate: Returns the residual of a state, given the one that the matrix predicts.
            rtol: The tolerance of the first correction.
        """
        accuracy = self.accuracy
        comm = self.system.comm
        tolerance = max(BLOCK_TOLERANCE, 1000 * rtol)  # The user may have asked for less.
        target = rtol
        for refined in range(REFINEMENTS):
            step = self._krylov(-residual, target)
            change = self.jacobian.expand(step)
            state = state + change
            residual = residual + petsc.apply(self.jacobian.operator, step)
            remaining = norm(comm, residual)
            if self.jacobian.border:  # The pressures that were found count as a load.
                load = norm(comm, petsc.apply(self.jacobian.matrix, step))
                accuracy.reference = max(accuracy.reference, load)
            reference = accuracy.reference
            if not accuracy.solves(remaining, state, 100 * rtol):
                raise LinearFailure(f"it left {remaining / reference:.1e} of the residual")
            enough = tolerance * min(reference, accuracy.smallest_block(state))
            if (not refined and remaining <= enough) or accuracy.converged(
                change, state, remaining, tolerance
            ):
                return state
            residual = evaluate(state, residual)
            if (remaining := norm(comm, residual)) <= enough:
                return state
            target = max(rtol, BLOCK_TOLERANCE, enough / remaining / 10)
            self.ksp.setTolerances(atol=0)
        raise LinearFailure(
            "the matrix is singular to working precision: each correction still changes the "
            f"solution by {accuracy.relative_change(change, state):.0e} of its size"
        )

    def _krylov(self, right: NDArray, rtol: float) -> NDArray[np.float64]:
        ksp = self.ksp
        # What refinement has left is round-off, with a part that no solution can remove.
        right = self.jacobian.compatible(right)
        solution = np.zeros_like(right)
        own, *_, limit = ksp.getTolerances()
        comm = self.system.comm
        with petsc.vector(comm, right) as b, petsc.vector(comm, solution) as x:
            if self._short_restart:
                ksp.setGMRESRestart(SHORT_RESTART)
            first_limit = min(limit, 2 * SHORT_RESTART) if self._short_restart else limit
            ksp.setTolerances(rtol, max_it=first_limit)
            ksp.solve(b, x)
            self._count()
            if self._short_restart and ksp.getConvergedReason() == Reason.DIVERGED_MAX_IT:
                self._short_restart = False
                ksp.setGMRESRestart(LONG_RESTART)
                ksp.setTolerances(max_it=limit)
                ksp.solve(b, x)
                self._count()
        ksp.setTolerances(own, max_it=limit)
        if ksp.getConvergedReason() <= 0:
            why = self.jacobian.failure
            self.jacobian.failure = None
            raise LinearFailure(why or petsc.why_stopped(ksp))
        return solution

    def _count(self) -> None:
        """Add to the statistics the outer method's iterations, or the inner one's if it has any."""
        inner = self.jacobian.inner_iterations
        self.jacobian.inner_iterations = 0
        self.statistics.linear_iterations += inner or self.ksp.getIterationNumber()


def _round_off_test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
    """Stop a slow solve whose solution is so large that round-off hides the rest of its load."""
    if iteration and iteration % 10 == 0 and ksp.getType() == "fgmres":
        solution = ksp.buildSolution()
        size = solution.norm()
        solution.destroy()
        if residual <= RESIDUAL_ROUND_OFF / 100 * size:
            return Reason.CONVERGED_ATOL
    return Reason.ITERATING
