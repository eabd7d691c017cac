"""The choice of a solver, and what is tried when it fails."""

import logging
from collections.abc import Iterable
from types import TracebackType
from typing import Self

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.parallel import total, warn
from mixedflows.solvers import petsc
from mixedflows.solvers.choice import choose
from mixedflows.solvers.jacobian import Equations, Jacobian
from mixedflows.solvers.newton import LinearFailure, Newton
from mixedflows.solvers.picard import PicardSwitch
from mixedflows.solvers.problem import Options, Problem, Statistics, UndefinedError
from mixedflows.solvers.system import System

logger = logging.getLogger("mixedflows")

MUMPS_ROOM = (150, 500, 2500)
"""The extra workspace of each retry, in percent."""

SHORTEST_STAGE = 1 / 32
"""Continuation gives up when it cannot add this share of the nonlinear terms."""


class Driver:
    """Solves a system, as often as its data change. Use it in a `with` block, which frees it.

    The matrix of a linear system is set up once.

    Args:
        system: The equations.
        kinds: The linear solvers to try, in order.
        options: The user's choices.
        continuation: As for `Problem`.
        advice: As for `Problem`.
        statistics: Earlier work to add to.
        picard: Chooses between Picard's and Newton's steps.
    """

    def __init__(
        self,
        system: Equations,
        kinds: Iterable[type[Jacobian]],
        options: Options,
        continuation: fem.Constant | None,
        advice: str,
        statistics: Statistics | None = None,
        picard: PicardSwitch | None = None,
    ) -> None:
        if total(system.comm, ~np.isfinite(system.load)):
            raise UndefinedError("a load or a boundary value is not finite")
        self.system, self.options, self.statistics = system, options, statistics or Statistics()
        self._share, self._advice, self._picard = continuation, advice, picard
        self._kinds, self._room = iter(kinds), iter(MUMPS_ROOM)
        self._start(next(self._kinds))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._newton.destroy()
        PETSc.garbage_cleanup(self.system.comm)

    def solve(self) -> Statistics:
        """Solve from the unknowns' present values, or raise a ConvergenceError."""
        start = self.system.state
        failure = self._attempt(line_search=False)
        if failure and self.system.linear:
            raise ConvergenceError(
                f"the linear solve failed: {failure}. Check that the boundary conditions "
                "determine the flow, and any petsc_options"
            )
        if failure:
            self._log("plain Newton failed (%s); starting again with a line search", failure)
            self.system.state = start
            self._continuation()
        return self.statistics

    def _log(self, message: str, *values: object) -> None:
        if self.system.comm.rank == 0:
            logger.info(message, *values)

    def _start(self, kind: type[Jacobian], **extra: object) -> None:
        jacobian = kind(self.system)
        self._log("%d unknowns: %s", self.system.global_size, jacobian)
        options = {**self.options.petsc_options, **extra}
        self._newton = Newton(jacobian, self.statistics, options, self._picard)

    def _attempt(self, line_search: bool) -> str | None:
        """Run Newton's method, with another linear solver if need be. Return why it failed."""
        start = self.system.state
        while True:
            try:
                return self._newton.run(line_search=line_search)
            except LinearFailure as failure:
                self.system.state = start
                if not self._change_solver(failure):
                    return f"the {self._newton.jacobian} stopped: {failure}"
            except PETSc.Error as error:
                if self.options.petsc_options:
                    raise InputError(f"PETSc fails with these petsc_options:\n{error}") from None
                advice = "" if self.system.linear else f"\nTo go further, {self._advice}"
                message = f"the {self._newton.jacobian} failed:\n{error}{advice}"
                raise ConvergenceError(message) from None

    def _change_solver(self, failure: LinearFailure) -> bool:
        """Set up a linear solver that may succeed where this one failed, if there is one."""
        failed = self._newton.jacobian
        if petsc.out_of_workspace(failed.solver) and (room := next(self._room, None)):
            self._log("MUMPS ran out of workspace; trying again with %d%% more", room)
            prefix = failed.solver.getOptionsPrefix().removeprefix(petsc.PREFIX)
            kind, extra = type(failed), {f"{prefix}mat_mumps_icntl_14": room}
        elif following := next(self._kinds, None):
            message = f"the {failed} stopped ({failure}); falling back to a direct solver"
            if failed.iterative:
                warn(self.system.comm, message)
            self._log(message)
            kind, extra = following, {}
        else:
            return False
        self._newton.destroy()
        self._start(kind, **extra)
        return True

    def _continuation(self) -> None:
        """Use a line search and, failing that, bring in the nonlinear terms by stages."""
        share = self._share
        reached, stage = 0.0, 1.0
        while reached < 1:
            start, target = self.system.state, min(1.0, reached + stage)
            if share is not None:
                share.value = target
            failure = self._attempt(line_search=True)
            self._log("%.1f%% of the nonlinear terms: %s", 100 * target, failure or "solved")
            if not failure:
                reached, stage = target, 1.5 * stage
                continue
            self.system.state, stage = start, (target - reached) / 2
            if share is None or stage < SHORTEST_STAGE:
                progress = f"; continuation reached {reached:.0%} of the nonlinear terms"
                raise ConvergenceError(
                    f"Newton's method failed, with a line search too ({failure}), after "
                    f"{self.statistics.newton_steps} steps{'' if share is None else progress}. "
                    f"To go further, {self._advice}"
                )


class Solver(Driver):
    """The driver of a problem that is stated in UFL."""

    def __init__(self, problem: Problem, options: Options) -> None:
        system = System(problem)
        kinds = choose(system, options)
        picard = PicardSwitch(system, problem.picard) if problem.picard else None
        super().__init__(system, kinds, options, problem.continuation, problem.advice, None, picard)
