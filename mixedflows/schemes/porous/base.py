"""What the models share whose unknowns are a Raviart-Thomas velocity and a discontinuous pressure.

With alpha = viscosity / permeability, their equations all hold the terms

    (alpha u, v) - (p, div v) = (f, v) - <p_D, v.n>_D
    -(div u, q) = -(s, q)

D is where the pressure is given. On the rest of the boundary, u.n is a Dirichlet condition.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import override

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import div, dot, inner

from mixedflows.conditions import Flux, Leaky, Patch, Pressure
from mixedflows.data.values import Data, Range
from mixedflows.domain.domain import Domain
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, spaces
from mixedflows.fem.forms import Expr, square
from mixedflows.models.porous import PorousModel
from mixedflows.schemes import diagnostics
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.pieces import require_in_every_piece
from mixedflows.schemes.porous.macro import Split

OPEN = Pressure, Leaky
"""The conditions that fix the level of the pressure."""


class Porous[M: PorousModel](Scheme[M]):
    """The terms above. With `method="multiplier"`, on the regular refinement of the user's domain.

    Attributes:
        alpha: The viscosity over the permeability, a scalar or a tensor.
        mobility: The inverse of alpha.
        split: The user's domain and its refinement, for the multiplier method.
        imbalance: What quadrature leaves over of a closed domain's sources, in unit volume. It is
            taken off the source evenly.
    """

    def __init__(
        self,
        model: M,
        domain: Domain,
        degree: int,
        method: str | None,
        viscosity: Data,
        permeability: Data,
    ) -> None:
        self.split = (
            Split(domain) if method == "multiplier" and isinstance(domain, Domain) else None
        )
        super().__init__(model, self.split.refined if self.split else domain, degree, method)
        self.marked_mesh = domain
        self.u = spaces.function(
            spaces.function_space(self.mesh, ("RT", degree + 1)), name="velocity"
        )
        self.p = spaces.function(forms.dg_space(self.mesh, degree), name="pressure")
        self.unknowns = [self.u, self.p]
        self.nu = self.data("viscosity", viscosity, 0, Range.POSITIVE)
        self.permeability = self.data("permeability", permeability, (0, 2), Range.POSITIVE)
        tensor = self.permeability.ufl_shape != ()
        self.alpha = self.nu * ufl.inv(self.permeability) if tensor else self.nu / self.permeability
        self.mobility = self.permeability / self.nu
        self.imbalance = forms.constant(self.mesh, 0)

    @cached_property
    def closed(self) -> bool:
        """Whether no condition fixes the level of the pressure."""
        return not self.on(*OPEN)

    @property
    def velocity(self) -> Expr:
        """The velocity."""
        return self.u

    @cached_property
    def source(self) -> Expr:
        """The source s."""
        return forms.constant(self.mesh, 0)

    def boundary_pressure(self, patch: Patch) -> Expr:
        """Return the value of the unknown p where the pressure is given, or beyond a leak."""
        return patch.value

    @property
    def isotropic_alpha(self) -> Expr:
        """The geometric mean of alpha's eigenvalues."""
        return forms.isotropic(self.alpha)

    def drag_term(self, v: Expr) -> ufl.Form:
        """(alpha u, v)."""
        return inner(self.alpha * self.velocity, v) * self.dx(2 * self.degree + 2, self.alpha)

    def divergence_terms(self, v: Expr, q: Expr) -> ufl.Form:
        """-(p, div v) - (div u, q)."""
        return -(self.p * div(v) + div(self.velocity) * q) * self.dx(2 * self.degree)

    @property
    def force_dx(self) -> ufl.Measure:
        """The measure of the terms that hold the force."""
        return self.dx(self.fine if forms.varies(self.force) else 2 * self.degree + 1)

    def load(self, v: Expr, q: Expr) -> ufl.Form:
        """(f, v) - (s, q) - <p_D, v.n>_D."""
        load = inner(self.force, v) * self.force_dx
        load -= (self.source - self.imbalance) * q * self.dx(2 * self.degree, self.source)
        for patch in self.on(*OPEN):
            load -= self.boundary_pressure(patch) * dot(v, self.n) * patch.ds(degree=self.fine)
        return load

    @cached_property
    def flux_sides(self) -> NDArray[np.int32]:
        """The facets on which u.n is a Dirichlet condition, as (cell, local facet) rows."""
        return np.concatenate([np.zeros((0, 2), np.int32), *(p.sides for p in self.on(Flux))])

    @cached_property
    def flux_dofs(self) -> NDArray:
        """The dofs of u on those facets."""
        return forms.facet_dofs(self.u.function_space, self.flux_sides)

    def impose_dirichlet_data(self) -> None:
        """Set u.n to the projection of its datum on each facet.

        Interpolation would miss the facets' moments, and with them the balance of mass.
        """
        self.u.x.array[self.flux_dofs] = 0
        crossed = [patch for patch in self.on(Flux) if not patch.homogeneous]
        if pieces := [(patch.value, patch.ds(degree=self.fine)) for patch in crossed]:
            scale = forms.side_scale(self.mesh)
            given = self.with_normal_trace(
                lambda v: sum(g * dot(v, self.n) * scale * ds for g, ds in pieces),
                self.flux_sides,
                scale,
            )
            self.u.x.array[self.flux_dofs] = given.x.array[self.flux_dofs]

    def with_normal_trace(
        self, load: Callable[[Expr], ufl.Form], sides: NDArray, weight: Expr = 1
    ) -> fem.Function:
        """Find the w in the velocity's space with <weight w.n, v.n> = load(v) on some facets."""
        ds = forms.on_sides(self.mesh, 1, sides)(degree=2 * self.degree)
        return forms.solve_diagonal(
            self.mesh,
            self.u.function_space,
            lambda w, v: weight * dot(w, self.n) * dot(v, self.n) * ds,
            load,
            forms.facet_dofs(self.u.function_space, sides),
        )

    def prepare(self) -> None:
        """Refuse a problem with no solution or many; set the Dirichlet data and the first guess."""
        require_in_every_piece(self.domain, self.on(*OPEN), "a Pressure")
        self.impose_dirichlet_data()
        if self.closed:
            self._balance()
            return
        # Only differences of pressure drive the flow. Starting from the boundary's level keeps a
        # large common level out of the residual that the solver's tolerance refers to.
        pieces = [(self.boundary_pressure(p), p.ds(degree=self.fine)) for p in self.on(*OPEN)]
        level, area = self.integrate(
            level=sum(value * ds for value, ds in pieces), area=sum(1 * ds for _, ds in pieces)
        ).values()
        self.p.x.array[:] = level / area

    def _balance(self) -> None:
        """Refuse sources that a closed domain's boundary does not carry off."""
        dx = self.dx(2 * self.degree, self.source)
        pieces = [(patch.value, patch.ds(degree=self.fine)) for patch in self.on(Flux)]
        produced, leaving, gross, speed = self.integrate(
            produced=self.source * dx,
            leaving=sum(g * ds for g, ds in pieces),
            gross=abs(self.source) * dx + sum(abs(g) * ds for g, ds in pieces),
            speed=ufl.sqrt(square(self.mobility * self.force)) * self.dx(2),
        ).values()
        if abs(produced - leaving) > 1e-3 * gross + 1e-10 * speed / self.domain.diameter:
            raise InputError(
                f"the closed domain is out of balance by {produced - leaving:.6g}: its sources "
                f"produce {produced:.6g} and its boundary lets out {leaving:.6g}. Balance them, or "
                "give a Pressure on part of the boundary"
            )
        self.imbalance.value = (produced - leaving) / self.domain.measure()

    @override
    def accuracy_warnings(self) -> Iterator[str]:
        yield from diagnostics.force_along_constant_pressure(self, self.on(*OPEN))

    @override
    def by_marked_cell(self, indicators: NDArray) -> NDArray:
        return np.sqrt(self.split.sum_children(indicators**2)) if self.split else indicators
