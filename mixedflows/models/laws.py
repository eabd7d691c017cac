"""The constitutive laws of each viscous model, in UFL on one mesh. Every scheme asks these."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np
import ufl
from dolfinx import fem

from mixedflows.conditions import crosses_normally, splits_directions
from mixedflows.data.patches import facing_radially, on_curved_part
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Data, Range, Role, is_literal, is_zero
from mixedflows.domain import mapping
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.models.brinkman_forchheimer import BrinkmanForchheimer
from mixedflows.models.flow import Flow
from mixedflows.models.nonlinear_brinkman import NonlinearBrinkman
from mixedflows.models.rheology import ShearLaw
from mixedflows.models.stokes import Stokes
from mixedflows.models.viscosity import express, is_steep, value_at
from mixedflows.models.viscous import ViscousModel

STAGING = 6
"""Continuation scales the shear by this power of its parameter, to reach down through decades."""

FLOOR = 1e-100
"""What is added under a square root to keep its derivative finite at rest."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Laws:
    """The terms of density (grad u) u - div S(grad u) + R(u) + grad p = f.

    Attributes:
        continuation: Continuation raises it from 0, where all laws are linear, to 1.
        zero_shear_viscosity: The viscosity where nothing moves.
        rheology: The viscosity at a velocity gradient, if it depends on that.
        steep: Whether it thins so strongly that a factorisation should be preferred.
        symmetric: Whether S is viscosity (grad u + grad u^T), or viscosity grad u alone.
        darcy: The coefficient of the viscous drag at a velocity, a scalar or a tensor, if any.
        in_pores: The viscosity that the drag takes at a velocity, if it depends on that.
        forchheimer: That of the inertial drag, if any.
        density: The factor of the convective term, if there is one.
        drag_data: The data that the drag holds, which decide its quadrature.
    """

    continuation: fem.Constant
    zero_shear_viscosity: Expr
    rheology: Callable[[Expr], Expr] | None = None
    steep: bool = False
    symmetric: bool = False
    darcy: Callable[[Expr], Expr] | None = None
    in_pores: Callable[[Expr], Expr] | None = None
    forchheimer: Callable[[Expr], Expr] | None = None
    density: Expr | None = None
    drag_data: tuple[Expr, ...] = ()

    def viscosity(self, gradient: Expr) -> Expr:
        """Return the viscosity at a velocity gradient."""
        return self.zero_shear_viscosity if self.rheology is None else self.rheology(gradient)

    def staged_viscosity(self, gradient: Expr) -> Expr:
        """Return the viscosity that continuation has reached."""
        return self.viscosity(self.continuation**STAGING * gradient)

    def thinning(self, gradient: Expr) -> Expr:
        """Return -d ln(staged viscosity) / d ln(shear rate), which is 1 - n for a power law."""
        stage = ufl.variable(self.continuation)
        viscosity = self.viscosity(stage**STAGING * gradient)
        return -stage * ufl.diff(viscosity, stage) / (STAGING * viscosity)

    def pore_viscosity(self, u: Expr) -> Expr:
        """Return the viscosity of the drag."""
        return self.zero_shear_viscosity if self.in_pores is None else self.in_pores(u)

    def strain(self, gradient: Expr) -> Expr:
        """Return the viscous stress S over the viscosity."""
        return gradient + gradient.T if self.symmetric else gradient

    def viscous_stress(self, gradient: Expr) -> Expr:
        """Return S."""
        return self.viscosity(gradient) * self.strain(gradient)

    def resistance(self, u: Expr) -> Expr | None:
        """Return the coefficient of u in the drag R(u), or None if there is no drag."""
        terms = [] if self.darcy is None else [self.darcy(u)]
        if self.forchheimer is not None:
            inertial = self.continuation * self.forchheimer(u)
            tensor = any(term.ufl_shape for term in terms)
            terms.append(inertial * ufl.Identity(len(u)) if tensor else inertial)
        return sum(terms[1:], terms[0]) if terms else None

    def drag(self, u: Expr) -> Expr:
        """Return R(u)."""
        resistance = self.resistance(u)
        return ufl.zero(len(u)) if resistance is None else resistance * u

    def momentum_flux(self, u: Expr) -> Expr:
        """Return the convective flux, density u (x) u."""
        if self.density is None:
            return ufl.zero(len(u), len(u))
        return self.continuation * self.density * ufl.outer(u, u)


@singledispatch
def laws_of(model: ViscousModel, data: Sampler) -> Laws:
    """Express a model's laws on a sampler's mesh. Collective."""
    raise NotImplementedError(type(model))


@laws_of.register
def _stokes(model: Stokes, data: Sampler) -> Laws:
    viscosity = _viscosity(model.viscosity, data)
    return Laws(continuation=forms.constant(data.mesh, 1), zero_shear_viscosity=viscosity)


@laws_of.register
def _brinkman_forchheimer(model: BrinkmanForchheimer, data: Sampler) -> Laws:
    viscosity = _viscosity(model.viscosity, data)
    permeability = _permeability(model.permeability, 0, data)
    factor = data("forchheimer", model.forchheimer, 0, Range.NONNEGATIVE)
    exponent = forms.constant(data.mesh, model.power - 2)
    linear = is_zero(model.forchheimer) and not model.convection
    return Laws(
        continuation=forms.constant(data.mesh, 1),
        zero_shear_viscosity=viscosity,
        darcy=lambda u: viscosity / permeability,
        forchheimer=None if linear else lambda u: factor * magnitude(u) ** exponent,
        density=ufl.as_ufl(1) if model.convection else None,
        drag_data=(viscosity, permeability, factor),
    )


@laws_of.register
def _nonlinear_brinkman(model: NonlinearBrinkman, data: Sampler) -> Laws:
    law = express(data.mesh, model.viscosity)
    drag = data("drag", model.drag, 0, Range.NONNEGATIVE)
    return Laws(
        continuation=forms.constant(data.mesh, 1),
        zero_shear_viscosity=forms.constant(data.mesh, value_at(model.viscosity, 0)),
        rheology=lambda gradient: law(magnitude(gradient)),
        darcy=lambda u: drag,
        drag_data=(drag,),
    )


@laws_of.register
def _flow(model: Flow, data: Sampler) -> Laws:
    continuation = forms.constant(data.mesh, 1)
    density = forms.constant(data.mesh, model.density)
    inverse = _inverse_permeability(model.permeability, data)
    factor = data("forchheimer", model.forchheimer, 0, Range.NONNEGATIVE)
    if isinstance(model.viscosity, ShearLaw):
        law = express(data.mesh, model.viscosity.viscosity)
        zero_shear_viscosity = forms.constant(data.mesh, value_at(model.viscosity.viscosity, 0))

        def in_pores(u: Expr) -> Expr:
            return law(continuation**STAGING * ufl.sqrt(ufl.dot(inverse * u, u) + FLOOR))

        viscous = Laws(
            continuation=continuation,
            zero_shear_viscosity=zero_shear_viscosity,
            rheology=lambda gradient: law(magnitude(gradient + gradient.T) / 2**0.5),
            steep=is_steep(model.viscosity.viscosity),
            in_pores=None if inverse is None else in_pores,
        )
    else:
        viscous = Laws(
            continuation=continuation,
            zero_shear_viscosity=_viscosity(model.viscosity, data),
        )
    inertial = model.density > 0 and not is_zero(model.forchheimer)
    # With one viscosity the transposed gradient has no divergence, and is cheaper left out. It
    # still contributes to the stress that Slip or Pressure sets, if the boundary is curved.
    varying = isinstance(model.viscosity, ShearLaw) or not is_literal(model.viscosity)
    bent = on_curved_part(data.domain, model.boundary, splits_directions)
    # Round an axis, a cone or a cylinder is curved too. That changes the normal stress alone.
    conical = facing_radially(data.domain, model.boundary, crosses_normally)
    return replace(
        viscous,
        symmetric=varying or conical or (bent and mapping.is_curved(data.mesh)),
        darcy=None if inverse is None else lambda u: viscous.pore_viscosity(u) * inverse,
        forchheimer=(lambda u: density * factor * magnitude(u)) if inertial else None,
        density=density if model.density else None,
        drag_data=(viscous.zero_shear_viscosity, factor, *([] if inverse is None else [inverse])),
    )


def _viscosity(value: Data, data: Sampler) -> Expr:
    return data("viscosity", value, 0, Range.POSITIVE, role=Role.VISCOSITY)


def _permeability(value: Data, rank: int | tuple[int, ...], data: Sampler) -> Expr:
    return data("permeability", value, rank, Range.POSITIVE_OR_INFINITE, role=Role.PERMEABILITY)


def _inverse_permeability(permeability: Data, data: Sampler) -> Expr | None:
    """Return K^-1, which is zero in free fluid, or None if all of the fluid is free."""

    def free(value: Data) -> bool:
        return is_literal(value) and np.ndim(value) == 0 and value == np.inf

    if free(permeability):
        return None
    porous: Expr = 1
    if isinstance(permeability, Mapping) and any(map(free, permeability.values())):
        # Beside a tensor in another region, infinity would turn into NaN.
        porous = data("permeability", {key: 1 - free(k) for key, k in permeability.items()})
        permeability = {key: 1 if free(k) else k for key, k in permeability.items()}
    value = _permeability(permeability, (0, 2), data)
    return porous * ufl.inv(value)


def magnitude(value: Expr) -> Expr:
    """Return |value|."""
    return ufl.sqrt(square(value) + FLOOR)
