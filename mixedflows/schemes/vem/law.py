"""The viscous stress of polynomial velocity gradients, and its derivative."""

import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.fem.dense import multiply
from mixedflows.schemes.pseudostress.gradient import GradientScheme
from mixedflows.schemes.vem.spaces import Batched, Spaces


class ProjectedLaw:
    """The map t -> P(mu(|t|) t). Both are given by the coefficients of their three entries.

    It evaluates the scheme's own UFL, and uses the scheme's t to do so. Every call is collective.
    """

    def __init__(self, scheme: GradientScheme, spaces: Spaces) -> None:
        self.spaces = spaces
        self._t = scheme.t
        stress = scheme.staged_viscosity * scheme.t
        self._stress = spaces.compile(stress)
        self._tangent = spaces.compile(ufl.diff(stress, scheme.t))

    def stress(self, t: Batched) -> Batched:
        """Return P(mu(|t|) t)."""
        self.spaces.fill(self._t, t)
        samples = zip(self.spaces, self.spaces.sample(self._stress), strict=True)
        return [batch.project(sample).reshape(len(sample), -1) for batch, sample in samples]

    def tangent(self, t: Batched) -> Batched:
        """Return the matrices of the stress's derivative."""
        self.spaces.fill(self._t, t)
        samples = zip(self.spaces, self.spaces.sample(self._tangent), strict=True)
        return [_joined(batch.mass(sample)) for batch, sample in samples]


class Linearized:
    """A law, replaced by its tangent at one t."""

    def __init__(self, law: ProjectedLaw, t: Batched) -> None:
        self._t = t
        self._stress = law.stress(t)
        self._tangent = law.tangent(t)

    def stress(self, t: Batched) -> Batched:
        """Return the stress along the tangent."""
        return [
            stress + multiply(tangent, new - old)
            for stress, tangent, new, old in zip(
                self._stress, self._tangent, t, self._t, strict=True
            )
        ]

    def tangent(self, t: Batched) -> Batched:
        """Return the matrices of the stress's derivative, which are the same for all t."""
        return self._tangent


def _joined(blocks: NDArray) -> NDArray[np.float64]:
    """Make one matrix a cell of its 3 by 3 blocks."""
    count, _, m, _ = blocks.shape
    return blocks.reshape(count, 3, 3, m, m).transpose(0, 1, 3, 2, 4).reshape(count, 3 * m, 3 * m)
