"""The dual mixed method for porous flow, after Raviart and Thomas (1977).

The velocity is in RT_k and the pressure in discontinuous P_k. With alpha the viscosity over the
permeability, the equations of every porous model hold the terms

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
from ufl import dot, inner

from mixedflows.conditions import STRESS, VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.data.values import Data, Range, Role
from mixedflows.discrete import diagnostics, hydrostatics
from mixedflows.discrete.macro import RedRefinement
from mixedflows.discrete.pieces import refuse_pieces, touched
from mixedflows.discrete.scheme import Scheme, Substitution, harmonic_mean
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, spaces
from mixedflows.fem.facet_mass import FacetMass, normal_dofs
from mixedflows.fem.forms import Expr, square
from mixedflows.models.porous import PorousModel


class Porous[M: PorousModel](Scheme[M]):
    """The terms above. With `method="multiplier"`, on the regular refinement of the user's domain.

    Attributes:
        alpha: The viscosity over the permeability, a scalar or a tensor.
        mobility: The inverse of alpha.
        split: The user's domain and its refinement, for the multiplier method.
        imbalance: The compatibility defect that quadrature leaves in a closed domain, in unit
            volume. It is subtracted from the source.
    """

    supports_periodic = True
    _physics = "porous"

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
            RedRefinement(domain) if method == "multiplier" and isinstance(domain, Domain) else None
        )
        super().__init__(model, self.split.refined if self.split else domain, degree, method)
        self.marked_mesh = domain
        self.u = spaces.function(
            spaces.function_space(self.mesh, ("RT", degree + 1)), name="velocity"
        )
        self.p = spaces.function(forms.dg_space(self.mesh, degree), name="pressure")
        self.unknowns = [self.u, self.p]
        self.nu = self.data("viscosity", viscosity, 0, Range.POSITIVE, role=Role.VISCOSITY)
        self.permeability = self.data(
            "permeability", permeability, (0, 2), Range.POSITIVE, role=Role.PERMEABILITY
        )
        tensor = self.permeability.ufl_shape != ()
        self.alpha = self.nu * ufl.inv(self.permeability) if tensor else self.nu / self.permeability
        self.mobility = self.permeability / self.nu
        self.imbalance = forms.constant(self.mesh, 0)

    @cached_property
    def closed(self) -> bool:
        """Whether the pressure is free up to a constant. Collective."""
        return not (self._open_patches or self._pieces_with_level().any())

    @property
    def flux_patches(self) -> list[Patch]:
        """The pieces of the boundary on which u.n is given: the essential condition."""
        return self._prescribing(normal=VELOCITY)

    @property
    def pressure_patches(self) -> list[Patch]:
        """Those on which the pressure is given: the natural condition."""
        return self._prescribing(normal=STRESS)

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
        return -(self.p * self.div(v) + self.div(self.velocity) * q) * self.dx(2 * self.degree)

    @property
    def force_dx(self) -> ufl.Measure:
        """The measure of the terms that hold the force."""
        return self.dx(self.fine if forms.varies(self.force) else 2 * self.degree + 1)

    def load(self, v: Expr, q: Expr) -> ufl.Form:
        """(f, v) - (s, q) - <p_D, v.n>_D."""
        load = inner(self.force, v) * self.force_dx
        if (pressure := hydrostatics.unresolved_pressure(self)) is not None:
            load += pressure * self.div(v) * self.dx(self.fine)
        load -= (self.source - self.imbalance) * q * self.dx(2 * self.degree, self.source)
        for patch in self._open_patches:
            load -= self.boundary_pressure(patch) * dot(v, self.n) * patch.ds(degree=self.fine)
        return load

    @cached_property
    def flux_sides(self) -> NDArray[np.int32]:
        """The facets on which u.n is a Dirichlet condition, as (cell, local facet) rows."""
        axis = geometry.sides(self.mesh, self._axis_facets)
        return np.concatenate([axis, *(p.sides for p in self.flux_patches)])

    @cached_property
    def flux_dofs(self) -> NDArray:
        """The dofs of u on those facets."""
        return forms.facet_dofs(self.u.function_space, self.flux_sides)

    def impose_dirichlet_data(self) -> None:
        """Set u.n to the projection of its datum on each facet.

        Interpolation would miss the facets' moments, and with them the balance of mass.
        """
        self.u.x.array[self.flux_dofs] = 0
        crossed = [patch for patch in self.flux_patches if not patch.homogeneous]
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
        space = self.u.function_space
        dofs = forms.facet_dofs(space, sides)
        revolved = self._coordinates.revolved
        ds = self._coordinates.on_sides(sides)(degree=self.fine if revolved else 2 * self.degree)

        def product(w: Expr, v: Expr) -> ufl.Form:
            return weight * dot(w, self.n) * dot(v, self.n) * ds

        if not revolved:
            return forms.solve_diagonal(self.mesh, space, product, load, dofs)
        v = ufl.TestFunction(space)
        rows = normal_dofs(space, np.flatnonzero(~record_of(self.domain).on_axis))
        rows = rows[np.isin(rows[:, 0], dofs)]
        mass = FacetMass(space, rows, lambda w: forms.assemble(self.mesh, [product(w, v)])[0])
        result = fem.Function(space)
        result.x.array[:] = mass.solve(*forms.assemble(self.mesh, [load(v)]))
        return result

    def prepare(self) -> None:
        """Refuse a problem with no solution or many; set the Dirichlet data and the first guess."""
        if self._connected[0] > 1:
            held = touched(self.domain, self._open_patches, self._connected)
            why = "the pressure there needs a Pressure on part of its boundary"
            why += "; grid.domain(keep=...) leaves out the closed pores of an image"
            refuse_pieces(self.domain, ~(held | self._pieces_with_level()), why, self._connected)
        self.impose_dirichlet_data()
        if self.closed:
            self._check_compatibility()
            return
        # Only differences of pressure drive the flow. Starting from the boundary's level keeps a
        # large common level out of the residual that the solver's tolerance refers to.
        fixing = [patch for patch in self.patches if patch.fixes_level]
        if given := [(self.boundary_pressure(p), p.ds(degree=self.fine)) for p in fixing]:
            self.p.x.array[:] = self._mean_over(given)

    @override
    def _supplies(self) -> list[tuple[Expr, ufl.Measure]]:
        entering = [(-patch.value, patch.ds(degree=self.fine)) for patch in self.flux_patches]
        return [(self.source, self.dx(2 * self.degree, self.source)), *entering]

    def _check_compatibility(self) -> None:
        """Check the compatibility condition of a closed domain: (s, 1) = <g, 1>."""
        dx = self.dx(2 * self.degree, self.source)
        pieces = [(patch.value, patch.ds(degree=self.fine)) for patch in self.flux_patches]
        produced, leaving, gross, speed = self.integrate(
            produced=self.source * dx,
            leaving=sum((g * ds for g, ds in pieces), ufl.Form([])),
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
        yield from diagnostics.force_along_constant_pressure(self, self._open_patches)
        yield from diagnostics.flux_meant_as_rate(self, viscous=False)

    @override
    def by_marked_cell(self, indicators: NDArray) -> NDArray:
        return np.sqrt(self.split.sum_children(indicators**2)) if self.split else indicators

    @override
    def _why_no_goals(self) -> str | None:
        if self.split is None:
            return None
        return (
            "a goal needs a scheme without a multiplier, whose spaces at two degrees are nested; "
            "leave out method='multiplier'"
        )

    @override
    def _dissipation(self, of: Substitution) -> Expr:
        return inner(self.alpha * of(self.velocity), of(self.velocity))

    @override
    def _sensitivity(self, role: Role, of: Substitution) -> Expr | None:
        match role:
            case Role.VISCOSITY | Role.PERMEABILITY:
                return self._dissipation(of)
            case Role.FORCE:  # The energy of the flow that a unit force drives.
                return 1 / harmonic_mean(self.alpha)
            case Role.SOURCE:  # That of a unit source, whose fluid may have to cross the domain.
                poincare = forms.constant(self.mesh, (self.domain.diameter / np.pi) ** 2)
                return harmonic_mean(self.alpha) * poincare
        return None

    @override
    def _paired_with(self, role: Role) -> Expr:
        return self.p if role is Role.SOURCE else self.velocity
