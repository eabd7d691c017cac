"""Two methods of Gatica, Ruiz-Baier and Tierra (2016), which reproduce that paper's tables.

One lags Barus's term in a fixed-point iteration. The other imposes the flux by a Lagrange
multiplier.
"""

from collections.abc import Callable
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, grad

from mixedflows.discrete.multiplier import CoarseMultiplier
from mixedflows.discrete.scheme import size
from mixedflows.domain.domain import Domain
from mixedflows.exceptions import ConvergenceError, InputError
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.models.base import Exact
from mixedflows.models.darcy import Darcy
from mixedflows.models.registry import scheme
from mixedflows.schemes.darcy.scheme import DarcyScheme
from mixedflows.solvers.driver import Solver
from mixedflows.solvers.problem import Problem


@scheme(Darcy, "picard")
class PicardScheme(DarcyScheme):
    """The paper's fixed-point iteration, on one symmetric matrix, from p = 0.

    It stops when the change of p is at most TOLERANCE times p, in L^2.
    """

    TOLERANCE = 1e-10
    LIMIT = 1000

    DIVERGED = 1e6
    """The growth of the change, over the first, at which it is given up."""

    def __init__(self, model: Darcy, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        self.lagged = fem.Function(self.p.function_space)

    @override
    def operator(self, v: Expr, q: Expr, p: Expr) -> ufl.Form:
        return super().operator(v, q, self.lagged)

    @override
    def iterate(self, solver: Solver) -> None:
        dx = self.dx(2 * self.degree)
        changes = []
        squares = {"change": (self.p - self.lagged) ** 2 * dx, "level": self.p**2 * dx}
        for _ in range(self.LIMIT):
            solver.solve()
            change, level = self.norms(**squares).values()
            self.lagged.x.array[:] = self.p.x.array
            if change <= self.TOLERANCE * level:
                return
            changes.append(change)
            if change > self.DIVERGED * changes[0]:
                break
        raise ConvergenceError(
            f"Picard's iteration did not converge in {solver.statistics.newton_steps} steps ("
            f"the last changed the potential by {change / level:.1e} of its size). It needs "
            "barus times the force to be small; the default method does not"
        )


@scheme(Darcy, "multiplier")
class MultiplierScheme(DarcyScheme):
    """The paper's scheme, where the trace lambda of p on the Flux boundary is a multiplier.

    Attributes:
        multiplier: Lambda, continuous P_(k+1) on the user's mesh.
    """

    supports_periodic = False

    def __init__(self, model: Darcy, domain: Domain, degree: int, method: str | None) -> None:
        super().__init__(model, domain, degree, method)
        if not self.flux_patches:
            raise InputError("the multiplier method needs a Flux condition on part of the boundary")
        if model.barus and self.leaks:
            raise InputError(
                "a Leaky boundary with barus is nonlinear, which the multiplier method cannot "
                "solve; leave out method='multiplier'"
            )
        assert self.split is not None
        facets = np.sort(np.concatenate([patch.facets for patch in self.flux_patches]))
        given = [(patch.sides, self.boundary_pressure(patch)) for patch in self.pressure_patches]
        self.multiplier = CoarseMultiplier(self.split, facets, self.degree + 1, given)
        self.unknowns.append(self.multiplier.function)
        self.entity_maps.append(self.multiplier.entity_map)

    @classmethod
    @override
    def _why_not_curved(cls, model: Darcy, domain: Domain, degree: int) -> str:
        return "the multiplier lives on straight facets; use the default method"

    @override
    def impose_dirichlet_data(self) -> None:
        """Leave the flux to the multiplier."""

    @property
    @override
    def dofs(self) -> int:
        return size(self.u) + size(self.p) + self.multiplier.dofs

    @override
    def problem(self) -> Problem:
        trace = self.multiplier.function
        v, q, xi = self.tests()
        operator = self.operator(v, q, self.p)
        load = self.load(v, q)
        for patch in self.flux_patches:
            ds = patch.ds(degree=self.fine)
            operator += (trace * dot(v, self.n) + dot(self.u, self.n) * xi) * ds
            load += patch.value * xi * ds
        return Problem(
            unknowns=self.unknowns,
            operator=operator,
            load=load,
            nullspace=self.pressure_mode,
            subspace=(trace, self.multiplier.basis),
            entity_maps=self.entity_maps,
        )

    @override
    def fields(self) -> dict[str, Callable[[], fem.Function]]:
        return {**super().fields(), "multiplier": lambda: self.multiplier.function}

    @override
    def errors(self, exact: Exact) -> dict[str, float]:
        """Add the multiplier's error, in sqrt(|.|_0 |.|_1), which stands in for H^(1/2)."""
        p = self.law.potential(self.exact_fields(exact)[1])
        value = p - self.multiplier.function
        gradient = forms.tangential(grad(p), self.n) - self.multiplier.gradient()
        measures = [patch.ds(degree=self.fine) for patch in self.flux_patches]
        low, high = self.norms(
            low=sum(value**2 * ds for ds in measures),
            high=sum(square(gradient) * ds for ds in measures),
        ).values()
        found = super().errors(exact)
        error = float(self.paper_scale) * (low * high) ** 0.5
        return {**found, "multiplier": error, "total": float(np.hypot(found["total"], error))}
