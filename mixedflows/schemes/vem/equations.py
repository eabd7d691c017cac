"""The equations of the virtual element scheme in a batch of cells, with t and sigma eliminated.

The law gives P sigma = P(mu(|t|) t) - p I. With t and the remainder z from `local`, the momentum
balance and the continuity of sigma n are tested with a velocity v in the cells and on the edges:

    (mu(|t|) t, dev t(v)) + c z . z(v) + (alpha u, v) - (p, tr t(v)) = (f, v) + <traction, v>
                                                        -(tr t, q) = -(2 dilation, q)

The paper has c = 1, though c is a viscosity. Here it is mu(0) / 3, the same in the paper's tables.
Accuracy is lost if c is far from the viscosity that a cell turns out to have, or below alpha |K|.
`fitting_stiffness` guards against both.
"""

import numpy as np
from numpy.typing import NDArray

from mixedflows.fem.dense import multiply
from mixedflows.schemes.vem.local import LocalSpace, edge_gram

METRIC = np.array([2, 1, 1])
"""The weights of the three entries in the inner product of tensors without trace."""


class Equations:
    """The terms above, and the fields that follow from their solution.

    Args:
        space: The cells' space.
        viscosity: mu(0).
        drag: alpha at the quadrature points.
        force: The projection of f.

    Attributes:
        stiffness: The c of each cell.
        velocity: The place of u among a cell's unknowns.
        pressure: That of p.
    """

    def __init__(self, space: LocalSpace, viscosity: float, drag: NDArray, force: NDArray) -> None:
        self.space = space
        self._force = force
        m = space.size
        self.velocity = slice(2 * m)
        self.pressure = slice(2 * m, 3 * m)
        self._drag = space.mass(drag)[:, 0]
        self._least = space.area * self._drag[:, 0, 0]
        (xx, xy), (yx, yy) = space.gradient().transpose(1, 2, 0, 3, 4)
        self._divergence = space.area[:, None, None] * (xx + yy)
        self._deviator = np.concatenate([(xx - yy) / 2, xy, yx], axis=1)
        self._metric = space.area[:, None] * np.repeat(METRIC, m)
        self.stabilize(np.maximum(viscosity / 3, self._least))

    def stabilize(self, stiffness: NDArray) -> None:
        """Set c, and sum the terms that are linear."""
        self.stiffness = stiffness
        self._linear = self._stabilization_term()
        self._add_drag_term()
        self._add_pressure_terms()

    def fitting_stiffness(self, t: NDArray, stress: NDArray) -> NDArray[np.float64]:
        """Return the c nearest to the present one from a third to the whole of the viscosity."""
        work, shear = (np.sum(self._metric * t * other, axis=1) for other in (stress, t))
        viscosity = np.divide(work, shear, out=self.stiffness.copy(), where=shear > 0)
        return np.maximum(np.clip(self.stiffness, viscosity / 3, viscosity), self._least)

    def _stabilization_term(self) -> NDArray[np.float64]:
        """Return the matrix of c z . z(v)."""
        z = self.space.remainder()
        z = z.reshape(len(z), -1, z.shape[-1])
        return z.mT @ (self.stiffness[:, None, None] * z)

    def _add_drag_term(self) -> None:
        """Add (alpha u, v)."""
        m = self.space.size
        for row in slice(m), slice(m, 2 * m):
            self._linear[:, row, row] += self.space.area[:, None, None] * self._drag

    def _add_pressure_terms(self) -> None:
        """Add -(p, tr t(v)) - (tr t, q)."""
        self._linear[:, self.pressure] -= self._divergence
        self._linear[:, :, self.pressure] -= self._divergence.mT

    def load(self, dilation: float) -> NDArray[np.float64]:
        """Return (f, v) - (2 dilation, q)."""
        load = np.zeros(self._linear.shape[:2])
        load[:, self.velocity] = self._force.reshape(len(load), -1)
        load[:, self.pressure.start] = -2 * dilation
        return self.space.area[:, None] * load

    def t(self, x: NDArray) -> NDArray[np.float64]:
        """Return the entries of dev t, given the cells' unknowns."""
        return multiply(self._deviator, x)

    def operator(self, x: NDArray, stress: NDArray) -> NDArray[np.float64]:
        """Return the left-hand side. On the edges, it is the dofs of sigma."""
        return multiply(self._linear, x) + multiply(self._deviator.mT, self._metric * stress)

    def derivative(self, tangent: NDArray, x: NDArray) -> NDArray[np.float64]:
        """Return the derivative of the left-hand side along x, given that of the law."""
        return self.operator(x, multiply(tangent, self.t(x)))

    def jacobian(self, tangent: NDArray) -> NDArray[np.float64]:
        """Return the matrices of that derivative."""
        matrix = self._deviator.mT @ ((self._metric[..., None] * tangent) @ self._deviator)
        matrix += self._linear
        return matrix

    def weights(self, tangent: NDArray) -> NDArray[np.float64]:
        """Return their diagonal, and for the pressures an estimate of their Schur complement's."""
        viscous = np.einsum(
            "ci,cij,cij->cj", self._metric, self._deviator, tangent @ self._deviator
        )
        weights = np.abs(viscous + self._linear.diagonal(axis1=1, axis2=2))
        weights[:, self.pressure] = np.inf
        weights[:, self.pressure] = multiply(self._linear[:, self.pressure] ** 2, 1 / weights)
        return weights

    # What follows from the solution, as polynomials.

    def u(self, x: NDArray) -> NDArray[np.float64]:
        """Return u."""
        return x[:, self.velocity].reshape(len(x), 2, -1)

    def projection(self, x: NDArray, stress: NDArray) -> NDArray[np.float64]:
        """Return P sigma = P(mu(|t|) t) - p I."""
        xx, xy, yx = np.split(stress, 3, axis=1)
        p = x[:, self.pressure]
        return np.stack([xx - p, xy, yx, -xx - p], axis=1).reshape(len(x), 2, 2, -1)

    def divergence(self, x: NDArray) -> NDArray[np.float64]:
        """Return div sigma = P(alpha u - f)."""
        return self.u(x) @ self._drag - self._force

    def stabilization(self, x: NDArray) -> NDArray[np.float64]:
        """Return S(sigma, sigma) / |K|."""
        z = multiply(self.space.remainder(), x)
        return self.stiffness**2 * np.sum(z**2, axis=(1, 2)) / self.space.area

    def edge_integrals(self, x: NDArray, stress: NDArray) -> tuple[NDArray, NDArray]:
        """Return the integrals over each edge of lambda.n and of sigma n."""
        space = self.space
        trace, dofs = (
            space.frames @ values[:, self.pressure.stop :].reshape(*space.normals.shape, -1)
            for values in (x, self.operator(x, stress))
        )
        flux = np.sum(trace @ edge_gram(space.degree)[0] * space.normals, axis=2, keepdims=True)
        return flux, dofs[..., 0]
