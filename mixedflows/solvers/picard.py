"""When a step of Newton's method is to use Picard's matrix."""

import numpy as np
from numpy.typing import NDArray

from mixedflows.parallel import norm
from mixedflows.solvers.problem import Picard
from mixedflows.solvers.system import System

NEWTON_BELOW = 0.3
"""The relative step below which Newton's method takes over, at its first try."""

CAUTION = 3
"""Each time that Newton's method wanders, it must wait for steps this many times shorter."""

LAST_TRY = 0.01
"""Once it has wandered from steps this short, Picard steps are no longer offered."""


class PicardSwitch:
    """Picard steps while the frozen unknowns change much, and again if Newton's method wanders."""

    def __init__(self, system: System, picard: Picard) -> None:
        self._system, self._weight = system, picard.weight
        self._frozen = system.stack({u: np.ones_like(u.x.array) for u in picard.copies}) > 0
        self._threshold, self._last = NEWTON_BELOW, np.inf

    @property
    def active(self) -> bool:
        """Whether the Jacobian is Picard's."""
        return not self._weight.value

    @active.setter
    def active(self, value: bool) -> None:
        self._weight.value = not value

    def begin(self) -> None:
        """Choose the first step: Picard's from rest, and Newton's from any other guess.

        From rest it solves for creeping flow. The given velocities alone are no wind: they end
        one cell from the boundary, and multigrid stalls on that.
        """
        system = self._system
        self._threshold, self._last = NEWTON_BELOW, np.inf
        self.active = not norm(system.comm, system.state[self._frozen & ~system.fixed])
        system.freeze_at_rest(self.active)

    def end(self) -> None:
        """Go back to Newton's matrix and the true equations."""
        self.active = False
        self.leave_rest()

    def leave_rest(self) -> None:
        """Let the frozen unknowns follow the state, once the first step is known."""
        self._system.freeze_at_rest(False)

    def advance(self, change: NDArray, state: NDArray) -> bool:
        """Choose the step after one that made some change. Tell whether Newton's has wandered."""
        moved, size = (norm(self._system.comm, x[self._frozen]) for x in (change, state))
        wandered = not self.active and moved > max(self._last, LAST_TRY * size)
        if wandered := wandered and self._threshold > LAST_TRY:
            self._threshold /= CAUTION
        self._last = moved if not self.active else max(2 * moved, self._threshold * size)
        self.active = wandered or (self._threshold > LAST_TRY and moved > self._threshold * size)
        return wandered
