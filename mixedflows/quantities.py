"""Fluxes, forces and means as UFL functionals of a scheme's unknowns.

A solution integrates them, and goal-oriented adaptivity differentiates them. Each family of
schemes has its own way to the velocity and the stress on a facet, which is more accurate than
the trace of a cell's field.
"""

from functools import singledispatch
from itertools import compress

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import div, dot, inner, tr

from mixedflows.conditions import Patch
from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError, listing
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.parallel import total
from mixedflows.schemes import reconstruction
from mixedflows.schemes.base import Recipe, Scheme
from mixedflows.schemes.hdg.scheme import HDGScheme
from mixedflows.schemes.porous.darcy import DarcyScheme
from mixedflows.schemes.pseudostress.base import Pseudostress
from mixedflows.schemes.viscous import ViscousScheme

type Where = Key | tuple[Key, ...]


def flux(scheme: Scheme, part: Where, out_of: Key | None = None) -> ufl.Form:
    """Return the flux through a part, counted as `Solution.flux` says."""
    return _outflow(scheme, flux_sides(scheme, part, out_of))


def flux_sides(scheme: Scheme, part: Where, out_of: Key | None = None) -> NDArray[np.int32]:
    """Return the sides that a part's flux counts out of, as (cell, local facet) rows."""
    facets = _owned_facets(scheme, part)
    return geometry.sides(scheme.mesh, facets, _upstream(scheme, facets, out_of))


def force(scheme: Scheme, part: Where, along: Expr) -> ufl.Form:
    """Return the work of the fluid on a part of the boundary that moves with a given velocity."""
    return -_traction(scheme, patches(scheme, part), along)


def resultant(scheme: Scheme, part: Where) -> NDArray[np.float64]:
    """Evaluate that force along every axis at once, for a scheme that is solved."""
    space = forms.dg_space(scheme.mesh, 0, (scheme.dim,))
    z, pieces = ufl.TestFunction(space), patches(scheme, part)
    form = sum(dot(scheme.traction(p), z) * p.ds(degree=scheme.fine) for p in pieces)
    [cells] = forms.assemble(scheme.mesh, [form], scheme.entity_maps)
    return -scheme.mesh.comm.allreduce(forms.by_cell(space, cells).sum(axis=(0, 1)))


def patches(scheme: Scheme, part: Where) -> list[Patch]:
    """Divide a part of the boundary by its conditions."""
    facets = _owned_facets(scheme, part)
    if not _on_boundary(scheme, facets):
        raise InputError(f"part {part!r} lies inside the fluid; a force acts on the boundary")
    return _by_patch(scheme, facets)


def inside(scheme: Scheme, where: Where) -> bool:
    """Tell whether a group is a region, or a part that is not all on the boundary."""
    return is_region(scheme, where) or not _on_boundary(scheme, _owned_facets(scheme, where))


def field(scheme: Scheme, name: str) -> Expr:
    """Return a field of the cells, in terms of the unknowns if the scheme says how."""
    recipes = scheme.fields()
    if name not in recipes:
        raise InputError(f"unknown field {name!r}; the solution has: {listing(recipes)}")
    if isinstance(recipe := recipes[name], Recipe):
        return recipe.value
    if (function := recipe()).function_space.mesh is not scheme.mesh:
        raise InputError(f"{name!r} lives on facets, and has no values in cells")
    return function


def integrals(scheme: Scheme, name: str, where: Where | None) -> tuple[list[ufl.Form], ufl.Form]:
    """Return the integral of each component of a field over a region or part, and that of one."""
    value, mesh = field(scheme, name), scheme.mesh
    components = [value[i] if i else value for i in np.ndindex(value.ufl_shape)]
    if where is None:
        measure = scheme.dx(scheme.fine)
    elif is_region(scheme, where):
        cells = scheme.domain.cells(where)
        measure = forms.on_cells(mesh, 1, cells[cells < geometry.owned(mesh, scheme.dim)])
    else:
        facets = _owned_facets(scheme, where)
        if not _on_boundary(scheme, facets):  # Each side counts, whatever the partition.
            neighbours = geometry.facet_cells(mesh, facets).T
            sides = np.concatenate([geometry.sides(mesh, facets, cells) for cells in neighbours])
            measure = forms.on_sides(mesh, 1, sides)
        else:
            measure = forms.on_sides(mesh, 1, geometry.sides(mesh, facets))
            if name == "pressure":
                return [_pressure(scheme, _by_patch(scheme, facets))], 1 * measure(
                    degree=scheme.fine
                )
    measure = measure(degree=scheme.fine)
    return [component * measure for component in components], 1 * measure


@singledispatch
def _outflow(scheme: Scheme, sides: NDArray) -> ufl.Form:
    """Integrate u.n over some (cell, local facet) rows."""
    ds = forms.on_sides(scheme.mesh, 1, sides)(degree=scheme.degree + 1)
    return dot(scheme.conservative_velocity(), scheme.n) * ds


@_outflow.register
def _(scheme: Pseudostress, sides: NDArray) -> ufl.Form:
    """Take the trace from (G, tau) + (u, div tau) = <tau n, trace>, with tau n = n on the sides."""
    cells, *rows = reconstruction.normal_lifts(scheme, sides, list(scheme.n))
    tau = ufl.as_tensor(rows)
    return (inner(scheme.weak_gradient, tau) + dot(scheme.u, div(tau))) * cells


@singledispatch
def _traction(scheme: Scheme, patches: list[Patch], along: Expr) -> ufl.Form:
    """Integrate the Cauchy traction times a vector."""
    return sum(dot(scheme.traction(p), along) * p.ds(degree=scheme.fine) for p in patches)


@_traction.register
def _(scheme: HDGScheme, patches: list[Patch], along: Expr) -> ufl.Form:
    """Take it from the residual, and add the transposed gradient if the scheme leaves that out."""
    form = scheme.reaction(patches, along)
    for patch in [] if scheme.laws.symmetric else patches:
        form += dot(scheme.transposed_traction(patch), along) * patch.ds(degree=scheme.fine)
    return form


@singledispatch
def _pressure(scheme: Scheme, patches: list[Patch]) -> ufl.Form:
    """Integrate the pressure over some of the boundary."""
    return sum(field(scheme, "pressure") * patch.ds(degree=scheme.fine) for patch in patches)


@_pressure.register
def _(scheme: DarcyScheme, patches: list[Patch]) -> ufl.Form:
    """Take the trace from (grad p, psi) + (p, div psi) = <p, psi.n>, with psi.n = 1."""
    sides = np.concatenate([patch.sides for patch in patches])
    cells, psi = reconstruction.normal_lifts(scheme, sides, [forms.constant(scheme.mesh, 1)])
    pressure = field(scheme, "pressure")
    slope = scheme.pressure_gradient / (1 - scheme.gamma * scheme.p)  # From that of the potential.
    return (dot(slope, psi) + pressure * div(psi)) * cells


@_pressure.register
def _(scheme: ViscousScheme, patches: list[Patch]) -> ufl.Form:
    """Take the normal stress less its viscous part, which is -2 viscosity div u along the facet."""
    viscosity = scheme.laws.viscosity(scheme.velocity_gradient)
    stretching = sum(
        tr(scheme.surface_gradient(p)) * viscosity * p.ds(degree=scheme.fine) for p in patches
    )
    return -_traction(scheme, patches, scheme.n) - 2 * stretching


def _owned_facets(scheme: Scheme, part: Where) -> NDArray[np.int32]:
    facets = scheme.facets(part)
    return facets[facets < geometry.owned(scheme.mesh, scheme.dim - 1)]


def _on_boundary(scheme: Scheme, facets: NDArray) -> bool:
    return not total(scheme.mesh.comm, ~record_of(scheme.domain).exterior[facets])


def _by_patch(scheme: Scheme, facets: NDArray) -> list[Patch]:
    """Divide some boundary facets by their conditions. Collective."""
    pieces = [patch.within(facets) for patch in scheme.patches]
    counts = scheme.mesh.comm.allreduce(np.array([len(piece.facets) for piece in pieces]))
    return list(compress(pieces, counts)) or pieces


def is_region(scheme: Scheme, where: Where) -> bool:
    """Tell a region from a part, and refuse what is both or neither."""
    record, keys = record_of(scheme.domain), where if isinstance(where, tuple) else (where,)
    region, part = (all(key in tags for key in keys) for tags in (record.regions, record.parts))
    if region and part:
        raise InputError(
            f"{where!r} is both a region and a part; name the one that you mean, by with_region or "
            "with_boundary"
        )
    if not region and not part and where != "interface":
        raise InputError(
            f"unknown region or part {where!r}; the domain's regions are: "
            f"{listing(record.regions.keys)}; its parts are: {listing(record.parts.keys)}"
        )
    return region


def _upstream(scheme: Scheme, facets: NDArray, out_of: Key | None) -> NDArray[np.int32]:
    """Choose the cell that the flux through each facet counts out of."""
    mesh = scheme.mesh
    first, second = geometry.facet_cells(mesh, facets).T
    if out_of is not None:
        inside = record_of(scheme.domain).regions.mask(out_of)
        if total(mesh.comm, inside[first] == (inside[second] & (first != second))):
            raise InputError(f"the part does not lie on the boundary of region {out_of!r}")
        return np.where(inside[first], first, second)
    normals = geometry.outward_area_vectors(mesh, facets, first)
    facing = mesh.comm.allreduce(np.abs(normals[first != second]).sum(axis=0))
    axes = np.argsort(-(facing / (facing.max() or 1)).round(8), stable=True)
    # The axis that the part faces most, tilted towards the next to settle facets that lie along it.
    direction = np.empty(scheme.dim)
    direction[axes] = 1e-6 ** np.arange(scheme.dim)
    order = scheme.flux_order()
    forward = np.where(
        order[first] == order[second], normals @ direction > 0, order[first] < order[second]
    )
    return np.where(forward, first, second)
