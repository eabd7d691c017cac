"""Fluxes that balance, though the velocity's own trace does not conserve mass.

Through the boundary, the flux is the given one wherever there is one. Through a cut inside, it is
the residual of the mass equation (after Hughes, Engel, Mazzei and Larson, 2000). With q in P1, one
at the cut's vertices and zero at all others, that is

    <u.n, 1> on the cut  -  (div u, q) in the upstream cells  +  <(u - g).n, q> on their walls

Beside a porous block the first term alone can be off by a third.
"""

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import dot

from mixedflows.conditions import VELOCITY
from mixedflows.discrete.viscous import ViscousScheme
from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of
from mixedflows.fem import forms, spaces
from mixedflows.runtime.parallel import synchronize, total, warn

UPSTREAM, DOWNSTREAM = 2, 1


def outflow(s: ViscousScheme, sides: NDArray) -> ufl.Form:
    """Return the flux out of some (cell, local facet) rows. Collective."""
    facets = geometry.cell_facets(s.mesh)[*sides.T]
    form = ufl.Form([])
    for patch in s.patches:
        part = patch.within(facets)
        if total(s.mesh.comm, np.array(len(part.facets))):
            # A goal must hold the unknowns, even where they do not matter.
            weight = forms.constant(s.mesh, patch.normal is not VELOCITY)
            form += dot(weight * s.u + s.given_velocity(patch), s.n) * part.ds(degree=s.fine)
    inner = ~record_of(s.domain).exterior[facets]
    if total(s.mesh.comm, inner):
        form += _through_cut(s, facets[inner], sides[inner])
    if form.empty():  # The facets lie on an axis, and have no area.
        return dot(s.u, s.n) * s._coordinates.on_sides(sides)(degree=s.fine)
    return form


def _through_cut(s: ViscousScheme, facets: NDArray, sides: NDArray) -> ufl.Form:
    mesh = s.mesh
    q = spaces.function(spaces.function_space(mesh, ("P", 1)))
    q.x.array[forms.facet_dofs(q.function_space, sides)] = 1
    near = q.x.array[q.function_space.dofmap.list].any(axis=1)
    tight = _beside_tight_cells(s, facets)
    # Next to nothing passes such facets, so the way in which they are counted names no side.
    seeds = ~tight if total(mesh.comm, ~tight) else tight
    labels, has_rim = _sides_of_cut(s, facets, seeds, sides[:, 0], near)
    upstream = np.flatnonzero(labels[: geometry.owned(mesh, s.dim)] == UPSTREAM)
    form = dot(s.u, s.n) * s._coordinates.on_sides(sides)(degree=s.fine)
    form -= s.div(s.u) * q * s._coordinates.on_cells(upstream)(degree=s.fine)
    for patch in s._prescribing(normal=VELOCITY):
        walls = patch.within(patch.facets[labels[patch.sides[:, 0]] == UPSTREAM])
        form += dot(s.u - s.given_velocity(patch), s.n) * q * walls.ds(degree=s.fine)
    if has_rim and not total(mesh.comm, ~tight):
        warn(
            mesh.comm,
            "Taylor-Hood elements cannot give the flux through a face of a tight porous block: "
            'that of the fluid beside it swamps it. Take a cut right across, or method="hdg"',
        )
    return form


def _sides_of_cut(
    s: ViscousScheme, facets: NDArray, seeds: NDArray, upstream: NDArray, near: NDArray[np.bool_]
) -> tuple[NDArray, bool]:
    """Label the local cells that are near a cut by its side, and tell if it ends inside the fluid.

    Each label spreads from the cells at some of its facets, layer by layer, and never across it.
    """
    mesh = s.mesh
    layout = mesh.topology.index_map(s.dim)

    def anywhere(cells: NDArray) -> NDArray[np.bool_]:
        """Flag the cells that any rank lists."""
        return synchronize(layout, np.bincount(cells, minlength=len(near)), add=True) > 0

    labels = np.where(anywhere(geometry.facet_cells(mesh, facets[seeds]).ravel()), DOWNSTREAM, 0)
    labels[anywhere(upstream[seeds])] = UPSTREAM
    around = np.setdiff1d(geometry.cell_facets(mesh)[near], facets)
    pairs = geometry.facet_cells(mesh, around[around < geometry.owned(mesh, s.dim - 1)])
    pairs = pairs[near[pairs].all(axis=1)]
    source, target = np.concatenate([pairs, pairs[:, ::-1]]).T
    while True:
        before = labels.copy()
        for label in DOWNSTREAM, UPSTREAM:
            labels[anywhere(target[before[source] == label]) & (before == 0)] = label
        if not total(mesh.comm, labels != before):
            return labels, bool(total(mesh.comm, labels[source] != labels[target]))


def _beside_tight_cells(s: ViscousScheme, facets: NDArray) -> NDArray[np.bool_]:
    """Flag the facets that have on one side a drag that far outweighs all on the other."""
    if s.laws.darcy is None:
        return np.zeros(len(facets), bool)
    viscous = s.laws.zero_shear_viscosity / forms.cell_diameter(s.mesh) ** 2
    stiffness = forms.isotropic(s.laws.darcy(s.u)) + viscous
    values = forms.cell_values(forms.interpolate(s.data.cellwise, stiffness))[:, 0, 0]
    softer, stiffer = np.sort(values[geometry.facet_cells(s.mesh, facets)], axis=1).T
    return stiffer > 100 * softer
