"""A goal on one scheme: the functional J(U) of its unknowns, and its Gateaux derivative."""

import ufl
from ufl.algorithms import expand_derivatives

from mixedflows.discrete import quantities
from mixedflows.discrete.scheme import Arrays, Scheme
from mixedflows.exceptions import InputError
from mixedflows.fem import forms
from mixedflows.goals.definitions import Goal
from mixedflows.goals.terms import Term


class Functional:
    """A goal as a form J(U). Every method is collective.

    Attributes:
        form: J.
    """

    def __init__(self, scheme: Scheme, goal: Goal) -> None:
        self.scheme = scheme
        self._terms = goal.terms
        self.form = sum(
            forms.constant(scheme.mesh, weight) * _in_unknowns(scheme, term)
            for weight, term in goal.terms
        )

    def value(self) -> float:
        """Evaluate J at the scheme's present unknowns."""
        return self.scheme.integrate(goal=self.form)["goal"]

    def gradient(self) -> Arrays:
        """Assemble J' there."""
        return derivatives(self.scheme, self.form)

    def adjoint_datum(self) -> Arrays:
        """Return the Dirichlet datum of the adjoint problem, which the reactions in J bring."""
        datum: Arrays = {}
        for weight, term in self._terms:
            for unknown, values in term.adjoint_datum(self.scheme).items():
                datum[unknown] = datum.get(unknown, 0) + weight * values
        return datum


def require_support(scheme: Scheme, goal: Goal) -> None:
    """Refuse a goal whose error cannot be estimated on a scheme, which need not be solved."""
    if why := scheme._why_no_goals():
        raise InputError(why)
    for _, term in goal.terms:
        _in_unknowns(scheme, term)


def level_gradient(scheme: Scheme) -> Arrays:
    """Differentiate the integral that fixes the level of a closed domain's pressure."""
    [integral], _ = quantities.integrals(scheme, "pressure", scheme._level_region)
    return derivatives(scheme, integral)


def _in_unknowns(scheme: Scheme, term: Term) -> ufl.Form:
    form = scheme._in_unknowns(term.form(scheme))
    if set(form.coefficients()).isdisjoint(scheme.unknowns):
        raise InputError(
            f"{term.subject} cannot be a goal: the scheme computes it after the solve, and does "
            "not state it in terms of its unknowns"
        )
    return form


def derivatives(scheme: Scheme, form: ufl.Form) -> Arrays:
    """Assemble those of a functional by each unknown that it holds."""
    rows = {
        unknown: expand_derivatives(ufl.derivative(form, unknown))
        for unknown in scheme.unknowns
        if unknown in form.coefficients()
    }
    present = {unknown: row for unknown, row in rows.items() if not row.empty()}
    vectors = forms.assemble(scheme.mesh, list(present.values()), scheme.entity_maps)
    return dict(zip(present, vectors, strict=True))
