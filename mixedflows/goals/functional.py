"""A goal on one scheme: a UFL functional of its unknowns."""

from functools import singledispatch

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives

from mixedflows import quantities
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain
from mixedflows.estimators import singular_data
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.fem.evaluation import point_weight
from mixedflows.fem.forms import Expr
from mixedflows.goals.definitions import (
    Component,
    FluxThrough,
    ForceOn,
    Goal,
    MeanOf,
    Term,
    ValueAt,
)
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.hdg.scheme import HDGScheme
from mixedflows.schemes.porous.base import Porous
from mixedflows.schemes.porous.brinkman_darcy import CoupledScheme
from mixedflows.schemes.pseudostress.nonlinear import Augmented
from mixedflows.schemes.viscous import ViscousScheme

type Arrays = dict[fem.Function, NDArray[np.float64]]
"""A local array for each of some unknowns."""


class Functional:
    """A goal as a form J(U). Every method is collective.

    Attributes:
        form: J.
        boundary_test: Where J holds minus the scheme's residual, the function that tests it. That
            is the Dirichlet datum of the adjoint problem.
    """

    def __init__(self, scheme: Scheme, goal: Goal) -> None:
        self.scheme = scheme
        self.boundary_test: Arrays = {}
        self.form = sum(self._term(weight, term) for weight, term in goal.terms)

    def value(self) -> float:
        """Evaluate J at the scheme's present unknowns."""
        return self.scheme.integrate(goal=self.form)["goal"]

    def gradient(self) -> Arrays:
        """Assemble J' there."""
        return _gradient(self.scheme, self.form)

    def _term(self, weight: float, term: Term) -> ufl.Form:
        scheme = self.scheme
        match term:
            case FluxThrough(part, out_of):
                form = quantities.flux(scheme, part, out_of)
            case ForceOn(part, along):
                vector = scheme.data("along", along, 1)
                form = quantities.force(scheme, part, vector)
                _require_finite_force(scheme, part)
                self._note_reaction(weight, part, vector)
            case MeanOf(field, where, component):
                integrals, size = quantities.integrals(scheme, field, where)
                form = integrals[component_index(field, quantities.field(scheme, field), component)]
                weight /= scheme.integrate(size=size)["size"]
                if field == "pressure" and not (where is None or quantities.inside(scheme, where)):
                    self._note_reaction(weight, where, scheme.n)
            case ValueAt(field, point, component):
                form = _point_value(scheme, field, point, component)
        form = _in_unknowns(scheme, form)
        if set(form.coefficients()).isdisjoint(scheme.unknowns):
            what = repr(term.field) if isinstance(term, MeanOf | ValueAt) else "this quantity"
            raise InputError(
                f"{what} cannot be a goal: the scheme computes it after the solve, and does not "
                "state it in terms of its unknowns"
            )
        return forms.constant(scheme.mesh, weight) * form

    def _note_reaction(self, weight: float, part: quantities.Where, along: Expr) -> None:
        if isinstance(scheme := self.scheme, HDGScheme):
            values = [(along, p.ds(degree=scheme.fine)) for p in quantities.patches(scheme, part)]
            test = scheme.skeleton.project(scheme.u.function_space, values)
            for unknown, function in zip((scheme.u, scheme.u_hat), test, strict=True):
                earlier = self.boundary_test.get(unknown, 0)
                self.boundary_test[unknown] = earlier + weight * function.x.array


def require_support(scheme: Scheme) -> None:
    """Refuse a scheme whose error of a goal cannot be estimated."""
    if isinstance(scheme, Porous) and scheme.split:
        raise InputError(
            "a goal needs a scheme without a multiplier, whose spaces at two degrees are nested; "
            "leave out method='multiplier'"
        )
    if not isinstance(scheme.marked_mesh, Domain):
        raise InputError(
            "a goal needs simplices, as virtual elements state no forms to take an adjoint of; "
            "pass the mesh's .triangulation"
        )


def level_gradient(scheme: Scheme) -> Arrays:
    """Differentiate the integral that fixes the level of a closed domain's pressure."""
    where = scheme.model.brinkman if isinstance(scheme, CoupledScheme) else None
    [integral], _ = quantities.integrals(scheme, "pressure", where)
    return _gradient(scheme, integral)


def _gradient(scheme: Scheme, form: ufl.Form) -> Arrays:
    derivatives = {
        unknown: expand_derivatives(ufl.derivative(form, unknown))
        for unknown in scheme.unknowns
        if unknown in form.coefficients()
    }
    present = {unknown: row for unknown, row in derivatives.items() if not row.empty()}
    vectors = forms.assemble(scheme.mesh, list(present.values()), scheme.entity_maps)
    return dict(zip(present, vectors, strict=True))


@singledispatch
def _in_unknowns(scheme: Scheme, form: ufl.Form) -> ufl.Form:
    """Put in the definitions of the fields that a scheme has eliminated."""
    return form


@_in_unknowns.register
def _(scheme: Augmented, form: ufl.Form) -> ufl.Form:
    return ufl.replace(form, {scheme.u: (scheme.force + ufl.div(scheme.sigma)) / scheme.alpha})


def component_index(name: str, value: Expr, component: Component) -> int:
    """Number a component among those of a field, row by row."""
    choices = list(np.ndindex(value.ufl_shape))
    index = () if component is None else tuple(np.ravel(component).tolist())
    if index not in choices:
        wanted = f"component={choices[0] if len(choices[0]) != 1 else 0} or the like"
        raise InputError(
            f"a goal is one number, and {name!r} has the shape {value.ufl_shape}: give "
            f"{wanted if value.ufl_shape else 'no component'}, not {component!r}"
        )
    return choices.index(index)


def _point_value(
    scheme: Scheme, name: str, point: tuple[float, ...], component: Component
) -> ufl.Form:
    """Integrate a field against the polynomials that represent a point in the cells round it."""
    value = quantities.field(scheme, name)
    index = list(np.ndindex(value.ufl_shape))[component_index(name, value, component)]
    if len(point) != scheme.dim:
        raise InputError(f"the point {point} of a goal must have {scheme.dim} coordinates")
    degree = max(scheme.degree + 1, scheme.field_degree if isinstance(scheme, ViscousScheme) else 0)
    weight, cells = point_weight(scheme.mesh, np.array(point), degree)
    dx = forms.on_cells(scheme.mesh, 1, cells)(degree=2 * degree)
    return (value[index] if index else value) * weight * dx


def _require_finite_force(scheme: Scheme, part: quantities.Where) -> None:
    corners = geometry.corners(scheme.mesh, scheme.dim - 1, scheme.facets(part))
    vertices = {tuple(vertex) for vertex in corners.reshape(-1, scheme.dim)}
    jumps = [x for x in singular_data.jumps(scheme)[:, : scheme.dim] if tuple(x) in vertices]
    if found := scheme.mesh.comm.allreduce(jumps[:1]):
        raise InputError(
            f"the force on {part!r} is infinite, since the given velocity jumps at "
            f"{geometry.describe(found[0])}, as at the end of a lid. Smooth the velocity there, or "
            "choose a part that keeps away from the jump"
        )
