"""Two-sided bounds on the goals of Darcy flow, from the hypercircles of primal and dual problem.

Each goal is written as

    J = (f*, u) - (s*, p) - <p*, u.n> + <g*, p> + what the data alone decide

Its dual has the force f*, the source s*, the given pressure p* and the given flux g*.
"""

from typing import override

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl import div, dot, grad, inner
from ufl.algorithms import extract_coefficients

from mixedflows.conditions import STRESS, VELOCITY, Flux, Pressure
from mixedflows.discrete import quantities
from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of
from mixedflows.exceptions import InputError
from mixedflows.fem import forms, renumbering, spaces
from mixedflows.fem.forms import Expr
from mixedflows.goals.definitions import FluxThrough, ForceOn, Goal, MeanOf
from mixedflows.guaranteed import assumptions, duality
from mixedflows.guaranteed.duality import Bracket, unbounded
from mixedflows.guaranteed.nodes import NodeSums, facet_quadrature, in_cells, on_sides
from mixedflows.guaranteed.porous import bound
from mixedflows.guaranteed.porous.bound import PorousHypercircle
from mixedflows.guaranteed.porous.fit import given_at_nodes
from mixedflows.runtime.parallel import maximum, synchronize, total
from mixedflows.schemes.darcy.scheme import DarcyScheme
from mixedflows.solution import solve_scheme
from mixedflows.solvers.problem import Options

WHOLE_SECTION = "Take a whole section between sealed walls, or all of a boundary with a Pressure"


def bracket(s: DarcyScheme, goal: Goal, options: Options) -> Bracket:
    """Bracket a goal, given a solved scheme whose assumptions have been checked."""
    dual = PorousDual(s, goal)
    assumptions.require_grids_followed(dual)
    assumptions.require_smooth_in_cells(dual)
    assumptions.refuse_sides(
        s.mesh, _jumps(s, maximum(s.mesh.comm, np.abs(s.p.x.array))), "the given pressure jumps"
    )
    flux_weight = sum(abs(weight) for weight, term in goal.terms if isinstance(term, FluxThrough))
    if s.mesh.comm.allreduce(len(_jumps(dual, flux_weight))):
        raise unbounded("the flux through a part whose rim has a given pressure", WHOLE_SECTION)
    primal = PorousHypercircle.of(s)
    solve_scheme(dual, options)
    adjoint = PorousHypercircle(dual)

    dx = s.dx(s.fine, s.alpha, s.force, s.source)
    product = inner(s.mobility * primal.mismatch, adjoint.mismatch) / 2
    terms = [(product - inner(s.alpha * s.u, dual.u), dx), *((f, dx) for f in dual.known_inside)]
    terms += [(known, ds(degree=s.fine + 6)) for known, ds in dual.known]
    # Each problem's data, applied to the other's solution.
    for one, other, pressure in (s, dual, adjoint.pressure), (dual, s, primal.pressure):
        missed = one.source - one.imbalance - div(one.u)
        terms.append((dot(one.force, other.u) - pressure * missed, dx))
        for patch in one.patches:
            if patch.normal is STRESS:
                work = -patch.value * dot(other.u, s.n)
            else:
                work = pressure * (patch.value - dot(one.u, s.n))
            terms.append((work, patch.ds(degree=s.fine + 6)))
    return Bracket.of(s, duality.by_cell(s, terms), primal, adjoint, 0, s.energy() * dual.energy())


def require_assumptions(s: DarcyScheme) -> None:
    """Refuse a problem whose goals have no brackets, as far as that shows before it is solved."""
    bound.require_assumptions(s)
    require_true_data(s)


def require_true_data(s: DarcyScheme) -> None:
    """Refuse data that the scheme has replaced by others: a bracket would be that of the latter."""
    model = s.model
    degree = assumptions.finer_degree(s)
    points, _ = basix.make_quadrature(s.mesh.basix_cell(), s.fine)
    used = {"permeability": s.permeability, "viscosity": s.nu, "force": s.force, "source": s.source}
    for name, value in used.items():
        if _is_fitted(value):
            finer = s.data(name, getattr(model, name), len(value.ufl_shape), degree=degree)
            _require_equal(s, name, *(in_cells(s, x, points) for x in (value, finer)))
    points = facet_quadrature(s.mesh.basix_cell(), s.fine)[0]
    for patch, finer in zip(s.patches, assumptions.finer_patches(s), strict=True):
        if _is_fitted(patch.value):
            values = (on_sides(s, x.value, patch.sides, points) for x in (patch, finer))
            _require_equal(s, f"given {type(patch.condition).__name__}", *values)


def _is_fitted(value: Expr) -> bool:
    return any(f.ufl_element().embedded_superdegree for f in extract_coefficients(value))


def _require_equal(s: DarcyScheme, name: str, used: NDArray, true: NDArray) -> None:
    axes = tuple(range(1, true.ndim))
    local = np.abs(true).max(axis=axes, keepdims=True)
    allowed = assumptions.SAME_VALUE * local + 1e-13 * maximum(s.mesh.comm, local)
    if total(s.mesh.comm, ~(np.abs(used - true) <= allowed)):
        raise InputError(
            f"there is no guaranteed bound: the {name} is a NumPy function, and the scheme has "
            "solved for a fit of it. Write it in UFL, or let the mesh follow its jumps"
        )


def _jumps(s: DarcyScheme, size: float) -> NDArray:
    """Return the sides at whose vertices the given pressure jumps, beyond round-off of a size."""
    if s.closed:
        return np.zeros((0, 2), np.int32)
    space = renumbering.unpinched(s.mesh, 1)
    comm = s.mesh.comm
    sides, numbers, values = given_at_nodes(s, space)
    means = NodeSums(space.dofmap.index_map, numbers).mean(
        values[..., None], np.ones(numbers.shape)
    )
    highest = maximum(comm, values)
    lowest = -maximum(comm, -values)
    allowed = assumptions.SAME_VALUE * (highest - lowest) + 1e-13 * max(highest, -lowest, size)
    return sides[~(np.abs(values - means[numbers, 0]) <= allowed).all(axis=1)]


class PorousDual(DarcyScheme):
    """The dual problem of a goal.

    Attributes:
        known: Integrands on the boundary that hold data alone, with their measures.
        known_inside: Those in the cells.
    """

    def __init__(self, other: DarcyScheme, goal: Goal) -> None:
        super().__init__(other.model, other.domain, other.degree, None)
        self.other = other
        zero = forms.constant(self.mesh, 0)
        self.known = list[tuple[Expr, ufl.Measure]]()
        self.known_inside = list[Expr]()
        self.force = forms.constant(self.mesh, np.zeros(self.dim))
        self.source = zero
        self._given_pressure: Expr = zero
        self._given_flux: Expr = zero
        for weight, term in goal.terms:
            factor = forms.constant(self.mesh, weight)
            match term:
                case FluxThrough(part, out_of):
                    self._add_flux(factor, part, quantities.flux_sides(other, part, out_of))
                case ForceOn(part, along):
                    vector = self.data("along", along, 1, degree=assumptions.finer_degree(self))
                    self._add_force(part, factor * dot(vector, self.n))
                case MeanOf():
                    self._add_mean(weight, term)
                case _:
                    raise duality.unknown_term(term)
        self.patches = [
            duality.with_value(patch, Pressure(), self._given_pressure)
            if patch.normal is STRESS
            else duality.with_value(patch, Flux(), self._given_flux)
            for patch in other.patches
        ]

    def _add_flux(self, factor: Expr, part: quantities.Where, sides: NDArray) -> None:
        """Add the flux out of some sides. Inside, that is the integral of div(chi u), less ends."""
        other = self.other
        facets = geometry.cell_facets(self.mesh)[*sides.T]
        outside = record_of(self.domain).exterior[facets]
        weight = factor * dot(duality.unit_lift(self, sides[outside]), self.n)
        if total(self.mesh.comm, ~outside):
            chi = factor * _step(self, self.facets(part), sides[~outside], part)
            self.force += grad(chi)
            self.known_inside.append(chi * (other.source - other.imbalance))
            weight -= chi
        self._given_pressure -= weight
        self.known += [(weight * patch.value, patch.ds) for patch in other._prescribing(VELOCITY)]

    def _add_force(self, part: quantities.Where, along: Expr) -> None:
        """Add <p, along> on a part of the boundary."""
        if total(self.mesh.comm, ~record_of(self.domain).exterior[self.facets(part)]):
            raise InputError(f"part {part!r} lies inside the fluid; a force acts on the boundary")
        weight = along * dot(duality.unit_lift(self, quantities.flux_sides(self, part)), self.n)
        self._given_flux += weight
        self.known += [
            (weight * patch.value, patch.ds) for patch in self.other._prescribing(STRESS)
        ]

    def _add_mean(self, weight: float, term: MeanOf) -> None:
        unit = weight * duality.selector(self.other, term)
        where = term.where
        if (density := duality.mean_weights(self, where)) is not None:
            weights = self.data.from_cells(np.multiply.outer(density, unit))
            if unit.shape:
                self.force += weights
            else:
                self.source -= weights
        elif unit.shape:
            raise unbounded(f"the mean velocity on {where!r}", "Take the flux, or a region")
        else:  # <p, psi.n> = (f - alpha u, psi) + (p, div psi)
            assert where is not None
            sides = quantities.flux_sides(self, where)
            psi = duality.unit_lift(self, sides)
            psi.x.array[:] *= unit / duality.area(self, sides)
            self.force -= self.alpha * psi
            self.source -= div(psi)
            self.known_inside.append(dot(self.other.force, psi))

    @override
    def prepare(self) -> None:
        """Set g*. In a closed domain p has mean zero, so a constant may be taken off s*."""
        self.impose_dirichlet_data()
        if self.closed:
            excess = (self.source - div(self.u)) * self.dx(2 * self.degree)
            self.imbalance.value = self.integrate(excess=excess)["excess"] / self.domain.measure()


def _step(s: DarcyScheme, cut: NDArray, sides: NDArray, part: quantities.Where) -> fem.Function:
    """Return a piecewise linear chi that falls from 1 to 0 across some facets, and nowhere else.

    Args:
        s: The scheme.
        cut: The facets.
        sides: Their sides on which chi is 1.
        part: What messages call them.
    """
    mesh = s.mesh
    comm = s.mesh.comm
    space = forms.dg_space(s.mesh, 1)
    facets = np.arange(geometry.owned(mesh, s.dim - 1))
    first, second = geometry.facet_cells(mesh, facets).T
    vertices = mesh.geometry.dofmaps[0]
    dofs = space.dofmap.list
    # Across each facet, pair the dofs of its two cells that lie at one vertex.
    facet, i, j = np.nonzero(vertices[first, :, None] == vertices[second, None])
    pairs = np.array([dofs[first[facet], i], dofs[second[facet], j]])
    across = np.isin(facet, cut) & (first != second)[facet]

    chi = spaces.function(space)
    joined = pairs[:, ~across]
    reached = geometry.simplex_facets(dofs[sides[:, 0]])[np.arange(len(sides)), sides[:, 1]]
    while total(comm, chi.x.array[reached] == 0):  # Spread round each vertex, but not across.
        chi.x.array[reached] = 1
        chi.x.array[:] = synchronize(space.dofmap.index_map, chi.x.array, add=True) > 0
        reached = joined[:, chi.x.array[joined].any(axis=0)]
    if total(comm, chi.x.array[pairs[:, across]].all(axis=0)):
        raise unbounded(f"the flux through {part!r}, which ends inside the domain,", WHOLE_SECTION)
    return chi
