"""One run of PETSc's SNES on a scaled system."""

from collections.abc import Mapping

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from mixedflows.exceptions import InputError
from mixedflows.solvers import petsc
from mixedflows.solvers.jacobian import Jacobian
from mixedflows.solvers.picard import PicardSwitch
from mixedflows.solvers.problem import Statistics

Reason = PETSc.SNES.ConvergedReason

DEFAULTS = {
    "snes_stol": 1e-6,
    "snes_rtol": 0.0,
    "snes_max_it": 30,
    "snes_linesearch_max_it": 12,
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-11,
    "ksp_max_it": 50,
}

SOLVED = 1e-7
"""The largest residual, relative to the load or the first residual, that counts as a solution."""

PATIENCE = 3
"""Newton's method gives up when this many steps in a row are no shorter than an earlier one."""


class LinearFailure(Exception):
    """A linear solve failed. The message says how."""


class Newton:
    """Newton's method; for a linear system, one linear solve and a check of its residual.

    It stops when a step is at most `snes_stol` times the new coefficients in the Euclidean norm,
    which is the rule of the papers, and the scaled residual confirms it.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        statistics: Statistics,
        petsc_options: Mapping[str, object],
        picard: PicardSwitch | None,
    ) -> None:
        self._picard = picard
        self.jacobian, self.system, self.statistics = jacobian, jacobian.system, statistics
        kind = {"snes_type": "ksponly"} if self.system.linear else {}
        kind |= {"snes_max_it": "60"} if picard else {}
        self.options = {**DEFAULTS, **kind, **jacobian.defaults(), **petsc_options}
        self._current = True  # Whether the Jacobian belongs to the system's present state.
        self._reference = 0.0
        self._y, self._residual = jacobian.matrix.createVecs()
        self.snes = PETSc.SNES().create(self.system.comm)
        self.snes.setOptionsPrefix(petsc.PREFIX)
        self.snes.setFunction(self._function, self._residual)
        self.snes.setJacobian(self._jacobian, jacobian.matrix)
        self.snes.setConvergenceTest(self._test)
        try:
            with petsc.options(self.options):
                self.snes.setFromOptions()
                jacobian.attach(self.snes.ksp)
        except PETSc.Error as error:
            self.destroy()
            raise InputError(f"PETSc refuses the options {dict(petsc_options)}:\n{error}") from None

    def run(self, *, line_search: bool = False) -> str | None:
        """Iterate from the system's present state. Return why that failed, or None."""
        self._start = self._previous = self.system.state
        self._steps: list[float] = []
        self._first: NDArray | None = None
        self._y.zeroEntries()
        self._switch = None if line_search else self._picard
        if self._switch:
            self._switch.begin()
            self._current &= not self._switch.active
        if "snes_linesearch_type" not in self.options:
            self.snes.getLineSearch().setType("bt" if line_search else "basic")
        try:
            with petsc.options(self.options):
                self.snes.solve(None, self._y)
        finally:
            if self._switch:
                self._switch.active = False
            self._current = self.system.linear
            inner, self.jacobian.inner_iterations = self.jacobian.inner_iterations, 0
            self.statistics.linear_iterations += inner or self.snes.getLinearSolveIterations()
        reason = self.snes.getConvergedReason()
        if reason == Reason.DIVERGED_LINEAR_SOLVE:
            why = petsc.reason_name(PETSc.KSP.ConvergedReason, self.snes.ksp.getConvergedReason())
            raise LinearFailure(f"{why} after {self.snes.ksp.getIterationNumber()} iterations")
        if reason <= 0:
            return petsc.reason_name(Reason, reason)
        self.system.state = self._start + self.jacobian.expand(self._y.array_r)
        if self.system.linear:
            assert self._first is not None
            left = self.system.norm(self._first + petsc.apply(self.jacobian.matrix, self._y.array))
            if not left <= self._accepted():
                raise LinearFailure(f"it left {left / self._reference:.1e} of the residual")
        return None

    def destroy(self) -> None:
        """Free the PETSc objects, the Jacobian's too."""
        for item in self.snes, self._y, self._residual, self.jacobian:
            item.destroy()

    def _accepted(self) -> float:
        """The largest residual of a solution, where the user may have asked for less."""
        return max(SOLVED, 100 * self.snes.ksp.getTolerances()[0]) * self._reference

    def _function(self, snes: PETSc.SNES, y: PETSc.Vec, residual: PETSc.Vec) -> None:
        self.system.state = self._start + self.jacobian.expand(y.array_r)
        residual.array_w[:] = self.jacobian.restrict(self.system.residual())
        if self._first is None:
            self._first = residual.array_r.copy()
        if not self._reference:
            load = self.system.norm(self.jacobian.restrict(self.system.load))
            self._reference = max(load, residual.norm())
            if "ksp_atol" not in self.options:
                snes.ksp.setTolerances(atol=self.jacobian.floor * self._reference)

    def _jacobian(self, snes: PETSc.SNES, y: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.statistics.newton_steps += 1
        if not self._current:
            self.system.state = self._start + self.jacobian.expand(y.array_r)
            self.jacobian.update()
        self._current = self.system.linear

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        rtol, atol, stol, limit = snes.getTolerances()
        _, step, residual = norms
        if residual <= max(atol, rtol * self._reference):
            return Reason.CONVERGED_FNORM_ABS
        if iteration == 0:
            return Reason.ITERATING
        state = self.system.state
        change, self._previous = state - self._previous, state
        moved, size = self.system.norm(change), self.system.norm(state)
        self._current = moved <= self.jacobian.lag * size
        if moved <= stol * size and residual <= max(SOLVED, stol) * self._reference:
            return Reason.CONVERGED_SNORM_RELATIVE
        if self._switch and self._switch.advance(change, state):
            self._steps.clear()
        self._steps.append(step)
        if len(self._steps) - 1 - np.argmin(self._steps) >= PATIENCE:
            return Reason.DIVERGED_DTOL
        return Reason.DIVERGED_MAX_IT if iteration >= limit else Reason.ITERATING
