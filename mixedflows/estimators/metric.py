"""Anisotropic weights for the residuals of a pressure gradient r: for flat cells and layered rock.

In the coordinates mobility^(-1/2) x the medium is isotropic, and the two difficulties are one. The
weights are those of the cells in these coordinates. On well-shaped cells in an isotropic medium
they are the usual ones, h^2 mobility in a cell and h_e mobility on a facet.
"""

from itertools import combinations

import ufl
from ufl import dot, grad, inner, tr

from mixedflows.estimators.residuals import Residuals
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square, tangential

SLENDERNESS = 2.5
"""A cell is well shaped while each facet's diameter is from one to this many times its height."""

CONTINUOUS = 0.05
"""The relative jump up to which the mobility counts as continuous across a facet."""

TINY = 1e-300
"""Keeps a harmonic mean of zeros from being 0 / 0."""


class Metric:
    """Weighs residuals by a mobility, a scalar or a tensor, and by the shape of each cell."""

    def __init__(self, residuals: Residuals, mobility: Expr) -> None:
        self.residuals = residuals
        self.mobility = mobility
        self.mesh = residuals.scheme.mesh
        self.n = residuals.n
        self.dim = residuals.scheme.dim
        self.height = abs(ufl.JacobianDeterminant(self.mesh)) / forms.side_scale(self.mesh)

    @property
    def edges(self) -> list[Expr]:
        """The edges of the cell, as vectors."""
        spokes = [ufl.Jacobian(self.mesh)[:, i] for i in range(self.dim)]
        return [*spokes, *(a - b for a, b in combinations(spokes, 2))]

    @property
    def longest(self) -> Expr:
        """The square of the cell's diameter."""
        if not self.mobility.ufl_shape:
            return self.residuals.h**2 / self.mobility
        longest, *others = (dot(edge, ufl.inv(self.mobility) * edge) for edge in self.edges)
        for other in others:
            longest = ufl.max_value(longest, other)
        return longest

    @property
    def shortest(self) -> Expr:
        """The square of the diameter of a well-shaped cell that is as thin as this one."""
        # The gradients of the barycentric coordinates, whose lengths are one over the heights.
        barycentric = [ufl.JacobianInverse(self.mesh)[i, :] for i in range(self.dim)]
        steepness = sum(
            dot(s, self.mobility * s) for s in (*barycentric, sum(barycentric[1:], barycentric[0]))
        )
        mean = tr(self.mobility) / self.dim if self.mobility.ufl_shape else self.mobility
        return ufl.min_value(self.residuals.h**2 / mean, SLENDERNESS * self.dim**2 / steepness)

    def curl(self, r: Expr) -> Expr:
        """Return the weighted |curl r|^2, whose length scale is the cell's thickness."""
        spin = grad(r) - grad(r).T
        return self.shortest * inner(self.mobility * spin, spin * self.mobility) / 2

    def along(self, r: Expr) -> Expr:
        """Return the weighted |r_t|^2 on a boundary facet, over h_e."""
        return self._reach * self._tangential(r, self.mobility, self.n)

    def jump(self, r: Expr) -> Expr:
        """Return the weighted |[r]_t|^2 on an interior facet, over h_e."""
        return self._across(self._reach, r)

    def kink(self, r: Expr) -> Expr:
        """Return the weighted |[dr/dn]_t|^2 at the ends of a long cell, over h_e.

        At odd degrees, r misses a flow that varies along such a cell without jumping at its ends.
        Where the mobility jumps, the exact r has a kink of its own.
        """
        mobility = self.mobility
        length = self.height**2 / dot(self.n, self.mobility * self.n)
        excess = ufl.max_value(1 - self.shortest / length, 0)
        contrast = square(
            ufl.inv(mobility("+")) * mobility("-") - ufl.inv(mobility("+")) * mobility("+")
        )
        weight = excess * self.height**3 / self.residuals.h_facet
        kink = self._across(weight, grad(r), self.n("+"))
        return ufl.conditional(ufl.lt(contrast, CONTINUOUS**2), kink, 0)

    @property
    def _reach(self) -> Expr:
        """How far into its cell a jump on a facet acts, over h_e: about the cell's height."""
        ratio = self.height / self.residuals.h_facet
        return ufl.min_value(ufl.max_value(1, ratio), SLENDERNESS * ratio)

    def _across(self, weight: Expr, value: Expr, direction: Expr = 1) -> Expr:
        """Take the harmonic mean of the sides' weighted jumps: the softer side sets the energy."""
        jump = (value("+") - value("-")) * direction
        a, b = (
            weight(side) * self._tangential(jump, self.mobility(side), self.n("+")) for side in "+-"
        )
        return 2 * a * (b / (a + b + TINY))

    @staticmethod
    def _tangential(r: Expr, mobility: Expr, n: Expr) -> Expr:
        """Return the least of r . mobility r among the vectors with the tangential part of r."""
        r = tangential(r, n)
        if not mobility.ufl_shape:
            return mobility * square(r)
        least = r - dot(n, mobility * r) / dot(n, mobility * n) * n
        return dot(least, mobility * least)
