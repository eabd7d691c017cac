"""Kirchhoff's transformation for Barus's law: the potential p = (1 - exp(-gamma P)) / gamma."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.optimize import brentq

from mixedflows.domain import geometry, mapping
from mixedflows.exceptions import ConvergenceError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import maximum, total


class BarusLaw:
    """Both directions, in full precision however small gamma P is; the identity at gamma = 0."""

    def __init__(self, mesh: Mesh, gamma: float) -> None:
        self.mesh = mesh
        self.rate = gamma
        self.gamma = forms.constant(mesh, gamma)

    def potential(self, pressure: Expr) -> Expr:
        """Return p. UFL has no expm1, and this product has no cancellation either."""
        half = self.gamma * pressure / 2
        value = 2 * ufl.exp(-half) * ufl.sinh(half) / self.gamma
        return ufl.conditional(ufl.gt(self.gamma, 0), value, pressure)

    def pressure(self, potential: Expr) -> Expr:
        """Return P = -log(1 - gamma p) / gamma, by its series where the logarithm would cancel."""
        y = self.gamma * potential
        series = potential * (1 + y / 2 + y**2 / 3 + y**3 / 4)
        return ufl.conditional(ufl.lt(abs(y), 1e-3), series, -ufl.ln(1 - y) / self.gamma)

    def pressure_field(self, potential: fem.Function) -> fem.Function:
        """Interpolate P in the space of a potential; raise a ConvergenceError if there is none."""
        if trouble := self.without_inverse(potential):
            raise ConvergenceError(trouble)
        pressure = potential.copy()
        pressure.x.array[:] = self._invert(potential.x.array)
        return pressure

    def without_inverse(self, potential: fem.Function) -> str | None:
        """Say where and why a discontinuous potential belongs to no pressure, if that is so."""
        if not self.rate:
            return None
        element = potential.function_space.element.basix_element
        d = self.mesh.topology.dim
        lattice = basix.create_lattice(
            self.mesh.basix_cell(), 4 * element.degree, basix.LatticeType.equispaced, True
        )
        table = element.tabulate(0, np.vstack([lattice, element.points]))[0, :, :, 0]
        highest = self.rate * (forms.cell_values(potential)[..., 0] @ table.T).max(axis=1)
        if (worst := maximum(self.mesh.comm, highest)) < 1:
            return None
        place = geometry.describe_first(self.mesh, d, np.flatnonzero(highest == worst))
        return (
            f"there is no pressure near {place}: exp(-barus * pressure) comes "
            f"out as {1 - worst:.3g} there. Either the mesh is too coarse there, or no finite "
            "pressure can drive this flow against a viscosity that grows with it"
        )

    def shift_to_zero_mean(
        self, space: fem.FunctionSpace, start: NDArray, change: NDArray, axis: int | None
    ) -> float:
        """Find the c for which the potential start + c change has a pressure of mean zero."""
        comm = self.mesh.comm
        d = self.mesh.topology.dim
        cells = slice(geometry.owned(self.mesh, d))
        degree = space.ufl_element().degree
        points, weights = mapping.cell_quadrature(self.mesh, cells, degree, axis)
        # The integral of each basis function in each cell.
        weights = weights @ space.element.basix_element.tabulate(0, points)[0, :, :, 0]
        start = start[space.dofmap.list[cells]]
        change = change[space.dofmap.list[cells]]
        linear = -total(comm, weights * start) / total(comm, weights * change)
        if not self.rate:
            return linear

        def mean(c: float) -> float:
            return total(comm, weights * self._invert(start + c * change))

        # P >= p, and P is infinite at p = 1 / gamma: c lies below both of these values.
        width = maximum(comm, np.abs((start + linear * change) / change))
        high = min(linear + width, -maximum(comm, (start - (1 - 1e-14) / self.rate) / change))
        low = -maximum(comm, start / change)
        if maximum(comm, -change) >= 0 or not mean(low) <= 0 <= mean(high):
            raise ConvergenceError(
                "no pressure of mean zero drives this flow in a closed domain: barus is too large "
                "for it or for the mesh. Give a Pressure on part of the boundary"
            )
        return brentq(mean, low, high, xtol=1e-15 * width) if width else linear

    def _invert(self, potential: NDArray) -> NDArray:
        return -np.log1p(-self.rate * potential) / self.rate if self.rate else potential
