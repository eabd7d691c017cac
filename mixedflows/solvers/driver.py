"""The solver of a problem, and what it falls back on when a solve fails.

A linear solver that fails gives way to the next. Newton's method is globalised by a backtracking
line search, and then by natural-parameter continuation in the size of the nonlinear terms.
"""

import logging
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from types import TracebackType
from typing import Any, Self, override

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.runtime.failures import guarded, is_petscs_own
from mixedflows.runtime.parallel import total, warn
from mixedflows.solvers import petsc
from mixedflows.solvers.choice import choose
from mixedflows.solvers.jacobian import AlgebraicSystem, Jacobian
from mixedflows.solvers.linear import LinearFailure, LinearSolver
from mixedflows.solvers.newton import Newton
from mixedflows.solvers.picard import PicardSwitch
from mixedflows.solvers.primal_dual import DualStress
from mixedflows.solvers.problem import Options, Problem, Statistics, UndefinedError
from mixedflows.solvers.system import System

logger = logging.getLogger("mixedflows")

MUMPS_WORKSPACES = (150, 500, 2500)
"""The extra workspace of each retry, in percent."""

SHORTEST_STAGE = 1 / 32
"""Continuation gives up when it cannot add this fraction of the nonlinear terms."""

STAGE_GROWTH = 1.5
"""The factor by which a stage of continuation grows after a success."""

ADJOINT_RTOL = 1e-9
"""The tolerance of an adjoint solve, unless the user has set one."""


class SystemSolver[S: AlgebraicSystem]:
    """Solves a system, as often as its data change. Use it in a `with` block, which frees it.

    The matrix of a linear system is set up once.

    Args:
        system: The equations.
        kinds: Makers of the Jacobians to try, in order.
        options: The user's choices.
        continuation: As for `Problem`.
        advice: As for `Problem`.
        statistics: Earlier work to add to.
        picard: Chooses between Picard's and Newton's steps.
        dual: Makes Newton's first try the primal-dual method.
    """

    def __init__(
        self,
        system: S,
        kinds: Iterable[Callable[[S], Jacobian[Any]]],
        options: Options,
        continuation: fem.Constant | None,
        advice: str,
        statistics: Statistics | None = None,
        picard: PicardSwitch | None = None,
        dual: DualStress | None = None,
    ) -> None:
        if total(system.comm, ~np.isfinite(system.load)):
            raise UndefinedError("a load or a boundary value is not finite")
        self.system = system
        self.options = options
        self.statistics = statistics or Statistics()
        self._parameter = continuation
        self._advice = advice
        self._picard = picard
        self._dual = dual
        self._kinds = iter(kinds)
        self._read: set[str] = set()  # The options that PETSc has read.
        self._workspaces = iter(MUMPS_WORKSPACES)
        with self._guarded():
            self._start(next(self._kinds))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._destroy()
        PETSc.garbage_cleanup(self.system.comm)

    def solve(self) -> Statistics:
        """Solve from the unknowns' present values, or raise a ConvergenceError."""
        with self._guarded():
            if self.system.linear:
                self._solve_linear(lambda: self._linear.solve())
            else:
                self._solve_nonlinear()
        if self.statistics.linear_iterations:  # Otherwise no preconditioner has read its options.
            given = list(self.options.petsc_options)
            if self.system.linear:  # It may be the first stage of a nonlinear solve.
                given = [name for name in given if not name.startswith("snes_")]
            petsc.warn_of_unused(self.system.comm, given, self._read)
        return self.statistics

    def solve_adjoint(self, right: NDArray) -> NDArray[np.float64]:
        """Solve J^T z = right, with the Jacobian J at the system's present state.

        Both vectors are laid out as the state, and z is zero at the fixed dofs. Where there is a
        nullspace, the part of `right` that feels it is dropped, and z is one of many solutions.
        """

        def solve() -> NDArray[np.float64]:
            if not self.system.linear:
                self._linear.jacobian.update()
            given = "ksp_rtol" in self.options.petsc_options or self.system.linear
            rtol = self._linear.ksp.getTolerances()[0] if given else ADJOINT_RTOL
            return self._linear.solve_transposed(right, rtol)

        if total(self.system.comm, ~np.isfinite(right)):
            raise UndefinedError("the load of the adjoint problem is not finite")
        with self._guarded():
            return self._solve_linear(solve)

    def _guarded(self) -> AbstractContextManager[None]:
        task = f"the solver of {self.system.global_size:,} unknowns"
        advice = "" if self.options.solver == "iterative" else "in 3D, try solver='iterative'"
        return guarded(self.system.comm, task, advice)

    def _log(self, message: str, *values: object) -> None:
        if self.system.comm.rank == 0:
            logger.info(message, *values)

    def _start(self, kind: Callable[[S], Jacobian[Any]], **extra: object) -> None:
        try:
            if self._picard:  # The first matrix is then that of the first step.
                self._picard.begin()
            self._kind = kind
            jacobian = self._make_jacobian(kind)
        finally:
            if self._picard:
                self._picard.end()
        self._log("%d unknowns: %s", self.system.global_size, jacobian)
        options = {**self.options.petsc_options, **extra}
        self._linear = LinearSolver(jacobian, self.statistics, options)
        self._newton = (
            None if self.system.linear else Newton(self._linear, self._picard, self._dual, options)
        )
        self._read |= self._linear.read

    def _make_jacobian(self, kind: Callable[[S], Jacobian[Any]]) -> Jacobian[Any]:
        return kind(self.system)

    def _destroy(self) -> None:
        if self._newton:
            self._newton.destroy()
        self._linear.destroy()

    def _solve_linear[T](self, solve: Callable[[], T]) -> T:
        try:
            return self._attempt(solve)
        except LinearFailure as failure:
            checks = "that the boundary conditions determine the flow"
            checks += ", and the petsc_options" if self.options.petsc_options else ""
            if self._linear.jacobian.iterative:
                checks += "; or use solver='factorized'"
            raise ConvergenceError(f"the linear solve failed: {failure}. Check {checks}") from None

    def _solve_nonlinear(self) -> None:
        start = self.system.state
        if failure := self._iterate(line_search=False):
            self._log("plain Newton failed (%s); starting again", failure)
            self.system.state = start
            by_stages = self._dual and not self._linear.jacobian.iterative
            if by_stages and not self._continuation(0.5, line_search=False):
                return
            self.system.state = start
            if failure := self._continuation(1, line_search=True):
                raise ConvergenceError(
                    f"Newton's method failed, with a line search too {failure}. "
                    f"To go further, {self._advice}"
                )

    def _iterate(self, line_search: bool) -> str | None:
        """Run Newton's method. Return why it failed."""

        def run() -> str | None:
            assert self._newton is not None
            return self._newton.run(line_search=line_search)

        try:
            return self._attempt(run)
        except LinearFailure as failure:
            return f"a linear solve failed, as {failure}"

    def _attempt[T](self, solve: Callable[[], T]) -> T:
        """Call a function, again with another linear solver for as long as that one fails."""
        start = self.system.state
        while True:
            jacobian = self._linear.jacobian
            try:
                with petsc.options(self._linear.options, self._read):
                    return solve()
            except LinearFailure as failure:
                finite = jacobian.is_finite()
                self.system.state = start
                if petsc.mumps_error(jacobian.solver) in petsc.MUMPS_OUT_OF_MEMORY:
                    raise MemoryError from None
                if not finite:  # No other solver would do better.
                    raise LinearFailure(
                        "the matrix is not finite: a coefficient or a law's derivative overflows"
                    ) from None
                if not self._change_solver(failure):
                    raise LinearFailure(f"the {jacobian} stopped: {failure}") from None
            except PETSc.Error as error:
                if not is_petscs_own(error):
                    raise
                if self.options.petsc_options:
                    raise InputError(f"PETSc fails with these petsc_options:\n{error}") from None
                advice = "" if self.system.linear else f"\nTo go further, {self._advice}"
                raise ConvergenceError(
                    f"the {jacobian} failed:\n{error}{advice}"
                ) from error.__cause__

    def _change_solver(self, failure: LinearFailure) -> bool:
        """Set up a linear solver that may succeed where this one failed, if there is one."""
        failed = self._linear.jacobian
        too_small = petsc.mumps_error(failed.solver) in petsc.MUMPS_OUT_OF_WORKSPACE
        if too_small and (workspace := next(self._workspaces, None)):
            self._log("MUMPS ran out of workspace; trying again with %d%% more", workspace)
            prefix = failed.solver.getOptionsPrefix().removeprefix(petsc.PREFIX)
            kind = self._kind
            extra = {f"{prefix}mat_mumps_icntl_14": workspace}
        elif following := next(self._kinds, None):
            message = f"the {failed} stopped ({failure}); falling back to a direct solver"
            if failed.iterative:
                warn(self.system.comm, message)
            self._log(message)
            kind = following
            extra = {}
        else:
            return False
        self._destroy()
        self._start(kind, **extra)
        return True

    def _continuation(self, stage: float, *, line_search: bool) -> str | None:
        """Bring in the nonlinear terms by stages, from a first one. Return how that failed."""
        parameter = self._parameter
        reached = 0.0
        while reached < 1:
            start = self.system.state
            target = min(1.0, reached + stage)
            if parameter is not None:
                parameter.value = target
            failure = self._iterate(line_search=line_search)
            self._log("%.1f%% of the nonlinear terms: %s", 100 * target, failure or "solved")
            if not failure:
                reached = target
                stage = STAGE_GROWTH * stage
                continue
            self.system.state = start
            stage = (target - reached) / 2
            if parameter is None or stage < SHORTEST_STAGE:
                progress = f"; continuation reached {reached:.0%} of the nonlinear terms"
                progress = "" if parameter is None else progress
                return f"({failure}), after {self.statistics.newton_steps} steps{progress}"
        return None


class Solver(SystemSolver[System]):
    """The solver of a problem that is stated in UFL."""

    def __init__(self, problem: Problem, options: Options) -> None:
        with guarded(problem.unknowns[0].function_space.mesh.comm, "the assembly"):
            dual = DualStress(problem) if problem.viscous_term else None
            system = System(dual.problem if dual else problem)
            kinds = choose(system, options)
        picard = PicardSwitch(system, problem.picard) if problem.picard else None
        super().__init__(
            system, kinds, options, problem.continuation, problem.advice, None, picard, dual
        )

    @override
    def solve(self) -> Statistics:
        statistics = super().solve()
        if self.system.ports:
            self.system.residual()  # It sets their pressures to those of the last state.
        return statistics

    @override
    def _make_jacobian(self, kind: Callable[[System], Jacobian[Any]]) -> Jacobian[Any]:
        jacobian = kind(self.system)
        if self.system.ports:
            self.system.ports.scale_by(jacobian.scale)
            jacobian.border = self.system.ports.border
        return jacobian


def solving(problem: Problem, options: Options) -> AbstractContextManager[Solver]:
    """Make a solver for a `with` block, which frees it unless the options keep it."""
    solver = Solver(problem, options)
    if options.keep is None:
        return solver
    options.keep(solver)
    return nullcontext(solver)
