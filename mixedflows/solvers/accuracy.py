"""Stopping criteria, applied to each block of unknowns and modulo a constant pressure.

One norm of all unknowns will not do. An ambient pressure, or the one behind a porous plug, can
outweigh the velocity by more digits than any tolerance has.
"""

import numpy as np
from numpy.typing import NDArray

from mixedflows.runtime.parallel import norm, total
from mixedflows.solvers import petsc
from mixedflows.solvers.jacobian import Jacobian, scaled

SOLVED = 1e-7
"""The largest residual, relative to the load or the first residual, that counts as a solution."""

RESIDUAL_ROUND_OFF = 100 * float(np.finfo(float).eps)
"""A residual this small, relative to the terms that it sums, cannot be told from zero."""

LARGEST_ENTRY = 1e3
"""No entry of a scaled Jacobian is taken to be larger, which spares a product with it."""

BLOCK_SLACK = 10
"""A single block's last step may exceed the tolerance by this factor. Its error is far less."""

STAGNATION = 0.5
"""A step that exceeds this fraction of the shortest earlier one has stagnated."""

UNCERTAINTY = 1e-3
"""The largest relative change that is accepted of a solution that stagnates at round-off."""


class Accuracy:
    """Measures the steps and residuals of one solve.

    Attributes:
        reference: The norm of the first residual or of the load, whichever is larger.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        self._system = jacobian.system
        self._comm = self._system.comm
        scale = jacobian.scale
        counts = self._sums(scale != 0)
        self._active = counts > 0
        # For each block, the ratio of a scaled residual to the change that it causes.
        self._weights = np.sqrt(counts.sum() / np.where(self._active, self._sums(scale**2), 1))
        self._mode_squares = self._sums(self._system.pressure_mode**2)
        self.reference = 0.0
        self._shortest = np.full(len(counts), np.inf)  # The shortest step of each block.

    def pressure_level(self, residual: NDArray) -> float:
        """Find by least squares the constant pressure that removes most of a residual, or zero."""
        if not self._mode_squares.any() or total(self._comm, self._system.nullspace != 0):
            return 0.0
        mode = scaled(self._system.pressure_mode, self._jacobian.scale)
        response = petsc.apply(self._jacobian.operator, mode)
        if not (size := norm(self._comm, response)) > RESIDUAL_ROUND_OFF * norm(self._comm, mode):
            return 0.0
        level = -total(self._comm, response @ residual) / size**2
        helps = norm(self._comm, residual + level * response) < norm(self._comm, residual) / 2
        return level if helps else 0.0

    def begin(self, residual: NDArray) -> None:
        """Start on a solve, given its first residual."""
        self._shortest[:] = np.inf
        if not self.reference:
            load = self._jacobian.restrict(self._system.load)
            self.reference = max(norm(self._comm, load), norm(self._comm, residual))

    def block_norms(self, values: NDArray) -> NDArray[np.float64]:
        """Return the Euclidean norm of each block, after its constant pressure is removed."""
        if self._mode_squares.any():
            mode = self._system.pressure_mode
            values = values.copy()
            levels = scaled(self._sums(mode * values), self._mode_squares)
            for block, level in zip(self._system.blocks, levels, strict=True):
                values[block] -= level * mode[block]
        with np.errstate(over="ignore"):
            return np.sqrt(self._sums(values**2))

    def smallest_block(self, state: NDArray) -> float:
        """Return the norm of a scaled residual whose error is as large as the smallest block."""
        return np.min(self.block_norms(state) * self._weights, initial=np.inf, where=self._active)

    def at_round_off(self, residual: float, state: NDArray) -> bool:
        """Tell whether a residual's norm is no more than the round-off of its terms."""
        values = scaled(state, self._jacobian.scale)
        if residual > LARGEST_ENTRY * RESIDUAL_ROUND_OFF * (
            norm(self._comm, values) + self.reference
        ):
            return False
        # With random signs the terms of each row do not cancel, so the product shows their size.
        signs = np.random.default_rng(self._comm.rank).choice((-1.0, 1.0), len(state))
        terms = petsc.apply(self._jacobian.matrix, signs * values)
        return residual <= RESIDUAL_ROUND_OFF * (norm(self._comm, terms) + self.reference)

    def solves(self, residual: float, state: NDArray, tolerance: float) -> bool:
        """Tell whether a residual's norm is small enough for a solution."""
        small = residual <= max(SOLVED, tolerance) * self.reference
        return small or self.at_round_off(residual, state)

    def converged(self, change: NDArray, state: NDArray, residual: float, tolerance: float) -> bool:
        """Tell whether each block's last step was within a tolerance, or stagnates at round-off."""
        with np.errstate(over="ignore"):
            moved = np.sqrt(self._sums(change**2))
        stagnant = moved > STAGNATION * self._shortest
        self._shortest = np.minimum(self._shortest, moved)
        sizes = self.block_norms(state)
        short = moved <= BLOCK_SLACK * tolerance * sizes
        if short.all() and np.linalg.norm(moved) <= tolerance * np.linalg.norm(sizes):
            return self.solves(residual, state, tolerance)
        return (
            bool((short | stagnant).all())
            and self.relative_change(change, state) <= UNCERTAINTY
            and self.at_round_off(residual, state)
        )

    def relative_change(self, change: NDArray, state: NDArray) -> float:
        """Return the size of a change relative to the state, all blocks together."""
        moved, size = (norm(self._comm, scaled(x, self._jacobian.scale)) for x in (change, state))
        return moved / size if size else 0.0

    def _sums(self, values: NDArray) -> NDArray[np.float64]:
        return self._comm.allreduce(np.array([values[b].sum() for b in self._system.blocks], float))
