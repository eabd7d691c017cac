"""The hybrid Picard-Newton iteration: which linearisation each step takes.

Picard's (Oseen's) steps converge from farther away, and Newton's faster (after Elman, Silvester and
Wathen, "Finite Elements and Fast Iterative Solvers").
"""

import numpy as np
from numpy.typing import NDArray

from mixedflows.runtime.parallel import norm
from mixedflows.solvers.problem import Picard
from mixedflows.solvers.system import System

NEWTON_BELOW = 0.3
"""The relative step below which Newton's method takes over, at its first try."""

CAUTION = 3
"""Each time that a Newton step grows, that threshold is divided by this."""

LAST_TRY = 0.01
"""Once the threshold is this small, no more Picard steps are taken."""


class PicardSwitch:
    """Takes Picard steps while the frozen unknowns change much, and if a Newton step grows."""

    def __init__(self, system: System, picard: Picard) -> None:
        self._system = system
        self._weight = picard.weight
        self._frozen = system.stack({u: np.ones_like(u.x.array) for u in picard.copies}) > 0
        self._threshold = NEWTON_BELOW
        self._last = np.inf

    @property
    def active(self) -> bool:
        """Whether the Jacobian is Picard's."""
        return not self._weight.value

    @active.setter
    def active(self, value: bool) -> None:
        self._weight.value = not value

    def begin(self) -> None:
        """Choose the first step: Picard's from rest, and Newton's from any other guess.

        From rest it solves for creeping flow. The Dirichlet values alone are a poor advecting
        velocity: they fall to zero one cell from the boundary, and multigrid stalls on that.
        """
        system = self._system
        self._threshold = NEWTON_BELOW
        self._last = np.inf
        self.active = not norm(system.comm, system.state[self._frozen & ~system.fixed])
        system.freeze_at_rest(self.active)

    def end(self) -> None:
        """Go back to Newton's matrix and the true equations."""
        self.active = False
        self.release_copies()

    def release_copies(self) -> None:
        """Let the frozen unknowns follow the state, once the first step is known."""
        self._system.freeze_at_rest(False)

    def advance(self, change: NDArray, state: NDArray) -> bool:
        """Choose the next step, given the last. Tell whether that was a Newton step that grew."""
        moved, size = (norm(self._system.comm, x[self._frozen]) for x in (change, state))
        grew = not self.active and moved > max(self._last, LAST_TRY * size)
        grew = grew and self._threshold > LAST_TRY
        if grew:
            self._threshold /= CAUTION
        self._last = moved if not self.active else max(2 * moved, self._threshold * size)
        self.active = grew or (self._threshold > LAST_TRY and moved > self._threshold * size)
        return grew
