"""The parts of an explicit residual estimator, after Verfürth: cell residuals and facet jumps.

Each is a form tested with the cellwise constants, so that its vector holds the squared indicators.
"""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations

import numpy as np
import ufl
from numpy.typing import NDArray

from mixedflows.data.patches import Patch
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry
from mixedflows.estimators.estimate import Estimate
from mixedflows.fem import forms, jit
from mixedflows.fem.forms import Expr, square, tangential

CELL_WEIGHT = 1 / 12
"""The scaled estimators' constant in cells at degree 0, fitted for an effectivity near one."""

JUMP_WEIGHT = 1 / 32
"""The same on facets."""


class Residuals:
    """Builds and evaluates the terms of an estimator.

    Args:
        scheme: The solved scheme.
        degree: The quadrature degree of the terms that hold no load or boundary value.

    Attributes:
        h: The diameter of a cell.
        h_facet: The diameter of a facet.
    """

    def __init__(self, scheme: Scheme, degree: int | None = None) -> None:
        self.scheme = scheme
        self.n = scheme.n
        self.degree = scheme.fine if degree is None else min(degree, scheme.fine)
        self.z = ufl.TestFunction(scheme.data.cellwise)
        self.h = forms.cell_diameter(scheme.mesh)
        self.h_facet = forms.facet_diameter(scheme.mesh)

    @cached_property
    def scaled_weights(self) -> tuple[Expr, Expr]:
        """The weights of a derivative in a cell, and of a jump (beside h_e), in scaled estimators.

        They fall with the degree as inverse inequalities do.
        """
        order = self.scheme.degree + 1
        cell = forms.constant(self.scheme.mesh, CELL_WEIGHT / order**4)
        facet = forms.constant(self.scheme.mesh, JUMP_WEIGHT / order)
        return cell * self.h**2, facet

    def cells(self, integrand: Expr, *data: Expr) -> ufl.Form:
        """Integrate over each cell; finely, if the integrand holds data that vary in a cell."""
        degree = self.scheme.fine if forms.varies(*data) else self.degree
        return integrand * self.z * self.scheme.dx(degree)

    def facets(self, integrand: Expr) -> ufl.Form:
        """Integrate h_e times an integrand over each interior facet, in full for both its cells."""
        dS = self.scheme._coordinates.weighted(ufl.dS(domain=self.scheme.mesh, degree=self.degree))
        return self.h_facet("+") * integrand * (self.z("+") + self.z("-")) * dS

    def sides(self, integrand: Expr, ds: ufl.Measure) -> ufl.Form:
        """Integrate h_e times an integrand over one side of some facets, for the cell there."""
        return self.h_facet * integrand * self.z * ds(degree=self.scheme.fine)

    def tangential_jump(self, value: Expr) -> Expr:
        """Return the square of the jump of a vector's, or a tensor's, tangential part."""
        return square(tangential(value("+") - value("-"), self.n("+")))

    def boundary(self, integrands: Iterable[tuple[Patch, Expr]]) -> ufl.Form:
        """Integrate h_e times an integrand over each facet of some pieces of the boundary."""
        return sum((self.sides(f, patch.ds) for patch, f in integrands), ufl.Form([]))

    def evaluate(self, **terms: ufl.Form) -> dict[str, NDArray[np.float64]]:
        """Return each term's value in every owned cell."""
        mesh = self.scheme.mesh
        cells = self.scheme.data.cellwise.dofmap.list[: geometry.owned(mesh, self.scheme.dim), 0]
        present = {name: form for name, form in terms.items() if not jit.vanishes(form)}
        vectors = forms.assemble(mesh, list(present.values()), self.scheme.entity_maps)
        found = {name: np.abs(vector[cells]) for name, vector in zip(present, vectors, strict=True)}
        return {name: found.get(name, np.zeros(len(cells))) for name in terms}

    def estimate(self, **squares: ufl.Form) -> Estimate:
        """Evaluate the squares of an estimator's terms, and sum them."""
        return Estimate.from_squares(self.scheme, self.evaluate(**squares))


def curl_squared(value: Expr) -> Expr:
    """Return |curl value|^2 of a vector, or row by row of a tensor, in 2D and 3D alike."""
    gradient = ufl.grad(value)
    pairs = combinations(range(value.ufl_shape[-1]), 2)
    return sum(square(gradient[..., i, j] - gradient[..., j, i]) for i, j in pairs)


def harmonic(weight: Expr) -> Expr:
    """Return the harmonic mean of a weight across a facet: a jump is cheaper on the soft side."""
    return 2 / (1 / weight("+") + 1 / weight("-"))
