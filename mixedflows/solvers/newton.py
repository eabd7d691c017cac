"""Inexact Newton's method with a lagged Jacobian, by PETSc's SNES on the scaled system.

The forcing term follows the length of the last step (after Eisenstat and Walker, who use the
residual). SNES iterates on y, the scaled change of the unknowns since the start.
"""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.runtime.parallel import total
from mixedflows.solvers import petsc
from mixedflows.solvers.linear import LinearFailure, LinearSolver
from mixedflows.solvers.picard import PicardSwitch
from mixedflows.solvers.primal_dual import DualStress, step_length

Reason = PETSc.SNES.ConvergedReason

DEFAULTS = {"snes_stol": 1e-6, "snes_rtol": 0.0, "snes_max_it": 30}

PICARD_STEPS = 30
"""The further steps that are allowed where some may be Picard's."""

PATIENCE = 3
"""Newton's method gives up when this many steps in a row are no shorter than an earlier one."""

DUAL_PATIENCE = 15
"""The same for the primal-dual method, whose energy falls however long its steps are."""

CONTRACTION = 1e-3
"""The error that a lagged or a Picard step may leave, as a fraction of the tolerance."""

LAG_RATES = 1 / 8, 1 / 32
"""The ratio of successive steps below which a fresh Jacobian is kept, and a lagged one."""

FORCING = 1e-3, 5e-2
"""The range of the linear solves' tolerance, which follows the length of the last step."""

FAILURES = {
    Reason.DIVERGED_DTOL: "its steps stopped getting shorter",
    Reason.DIVERGED_MAX_IT: "it reached its limit of steps",
    Reason.DIVERGED_LINE_SEARCH: "the line search found no smaller residual",
}


class Newton:
    """Newton's method for a nonlinear system.

    It stops when a step is at most `snes_stol` times the new coefficients in the Euclidean norm,
    which is the rule of the papers, and each block and the scaled residual confirm it. A constant
    pressure does not count among those coefficients.
    """

    def __init__(
        self,
        linear: LinearSolver,
        picard: PicardSwitch | None,
        dual: DualStress | None,
        petsc_options: Mapping[str, object],
    ) -> None:
        self.linear = linear
        self.jacobian = linear.jacobian
        self.system = linear.system
        self._picard = picard
        self._dual_stress = dual
        self._accuracy = linear.accuracy
        own = {"snes_max_it": DEFAULTS["snes_max_it"] + PICARD_STEPS} if picard else {}
        linear.options = {**DEFAULTS, **own, **linear.options}
        self._inexact = picard is not None and "ksp_rtol" not in petsc_options
        self._current = True  # Whether the Jacobian serves for the system's present state.
        self._lagged = False  # Whether the last step took that of an earlier state.
        self._y, self._residual = self.jacobian.matrix.createVecs()
        self.snes = PETSc.SNES().create(self.system.comm)
        self.snes.setOptionsPrefix(petsc.PREFIX)
        self.snes.setFunction(self._function, self._residual)
        self.snes.setConvergenceTest(self._test)
        ksp = self.snes.ksp  # It only hands the residual on to the linear solver.
        ksp.setOptionsPrefix(petsc.PREFIX + "step_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(petsc.Action(self._step))
        with linear.reading_options(petsc_options):
            self.snes.setFromOptions()

    def run(self, *, line_search: bool) -> str | None:
        """Iterate from the system's present state. Return why that failed, or None.

        With a line search on the residual, every step takes the true Jacobian.
        """
        self._switch = None if line_search else self._picard
        self._dual = None if line_search else self._dual_stress
        if self._switch:
            self._switch.begin()
        self._first: NDArray | None = self.linear.first_residual()
        self._start = self._previous = self.system.state
        self._steps: list[float] = []
        self._relative_step = 1.0  # The last step, relative to the state.
        self._length = 1.0  # Of the last step, over the whole one.
        self._first_step = True
        self._failure: Exception | None = None
        self.jacobian.renew = True
        self._y.zeroEntries()
        self._use_line_search(line_search)
        self.snes.setJacobian(self._jacobian, self.jacobian.operator)
        try:
            self.snes.solve(None, self._y)
        finally:
            if self._switch:
                self._switch.end()
            if self._dual:
                self._dual.reset()
            self._current = False
        if self._failure:
            raise self._failure
        if (reason := self.snes.getConvergedReason()) <= 0:
            name = petsc.reason_name(Reason, reason)
            return FAILURES.get(reason, "the equations gave NaN" if "NAN" in name else name)
        self._move(self._y)
        return None

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in self.snes, self._y, self._residual:
            item.destroy()

    def _use_line_search(self, on: bool) -> None:
        if "snes_linesearch_type" not in self.linear.options:
            self.snes.getLineSearch().setType("bt" if on else "basic")

    def _move(self, y: PETSc.Vec) -> None:
        self.system.state = self._start + self.jacobian.expand(y.array_r)

    def _function(self, snes: PETSc.SNES, y: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._first is None:
            self._move(y)
            residual.array_w[:] = self.jacobian.restrict(self.system.residual())
        else:
            residual.array_w[:] = self._first
            self._first = None

    def _jacobian(self, snes: PETSc.SNES, y: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.linear.statistics.newton_steps += 1
        self._lagged = self._current and bool(self._steps)
        if not self._current:
            self._move(y)
        if self._dual:
            self._dual.linearise()
        if not self._current:
            self.jacobian.update()
        self._current = False

    def _step(self, residual: NDArray) -> NDArray[np.float64]:
        if self._switch:
            self._switch.release_copies()
        # A line search needs a true direction of descent.
        inexact = self._inexact and self._switch and not self._dual
        forcing = float(np.clip(self._relative_step / 3, *FORCING)) if inexact else 0
        try:
            step = self.linear.newton_step(residual, self._previous, forcing)
        except (LinearFailure, PETSc.Error, MemoryError) as failure:
            self._failure = failure
            return np.zeros_like(residual)
        if self._dual:
            self._length = self._search(self._dual, residual, step)
        return self._length * step

    def _search(self, dual: DualStress, residual: NDArray, step: NDArray) -> float:
        """Advance the dual stress by the whole of a step, and choose how much of it to take."""
        system = self.system
        change = -self.jacobian.expand(step)

        def slope(length: float) -> float:
            system.state = self._previous + length * change
            return total(system.comm, -self.jacobian.restrict(system.residual()) @ step)

        system.state = self._previous + change
        dual.advance()
        # The first step meets the linear constraints, which then hold all along the later ones.
        first = self._first_step
        self._first_step = False
        return 1.0 if first else step_length(slope, total(system.comm, -residual @ step))

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        if self._failure:
            return Reason.DIVERGED_LINEAR_SOLVE
        rtol, atol, stol, limit = snes.getTolerances()
        _, step, residual = norms
        accuracy = self._accuracy
        state = self.system.state
        if residual <= max(atol, rtol * accuracy.reference):
            return Reason.CONVERGED_FNORM_ABS
        if iteration == 0:
            return Reason.ITERATING
        change = state - self._previous
        self._previous = state
        picard = bool(self._switch and self._switch.active)
        if (picard or self._lagged) and self._steps and step:  # Convergence is only linear.
            stol *= min(1, CONTRACTION * self._steps[-1] / step)
        if accuracy.converged(change / min(self._length, 1), state, residual, stol):
            return Reason.CONVERGED_SNORM_RELATIVE
        if self._switch and self._switch.advance(change, state):
            self._steps.clear()
        if self._switch and self._switch.active:  # No preconditioner survives such a step.
            self.jacobian.renew = True
        moved, size = (np.linalg.norm(accuracy.block_norms(x)) for x in (change, state))
        self._relative_step = float(moved / size) if size else 1.0
        self._current = not picard and self._may_lag(step)
        self._steps.append(step)
        if accuracy.at_round_off(residual, state):  # Neither residuals nor steps can shrink now.
            self._use_line_search(False)
        elif len(self._steps) - 1 - np.argmin(self._steps) >= (
            DUAL_PATIENCE if self._dual else PATIENCE
        ):
            return Reason.DIVERGED_DTOL
        return Reason.DIVERGED_MAX_IT if iteration >= limit else Reason.ITERATING

    def _may_lag(self, step: float) -> bool:
        """Tell whether the last Jacobian serves for another step."""
        fast = bool(self._steps) and step <= LAG_RATES[self._lagged] * self._steps[-1]
        return fast and self._relative_step < self.jacobian.lag
