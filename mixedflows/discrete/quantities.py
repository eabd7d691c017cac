"""Fluxes, forces and means as UFL functionals of a scheme's unknowns.

A solution integrates them, and goal-oriented adaptivity differentiates them. This module finds the
facets and cells; the scheme's hooks give the traces there.
"""

from itertools import compress

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import dot

from mixedflows.data.patches import Patch
from mixedflows.discrete import wall_shear
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain import geometry, periodic
from mixedflows.domain.domain import record_of
from mixedflows.domain.tags import Key
from mixedflows.exceptions import InputError, listing
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr
from mixedflows.runtime.parallel import total

type Where = Key | tuple[Key, ...]


def flux(scheme: Scheme, part: Where, out_of: Key | None = None) -> ufl.Form:
    """Return the flux through a part, counted as `Solution.flux` says."""
    return scheme._outflow(flux_sides(scheme, part, out_of))


def flux_sides(scheme: Scheme, part: Where, out_of: Key | None = None) -> NDArray[np.int32]:
    """Return the sides that a part's flux counts out of, as (cell, local facet) rows."""
    facets = _owned_facets(scheme, part)
    record = record_of(scheme.domain)
    outward = np.zeros((0, 2), dtype=np.int32)
    if record.opened is not None and out_of is None:  # A periodic part counts as boundary.
        outward = periodic.seam_sides(record, part)
        facets = np.setdiff1d(facets, geometry.cell_facets(scheme.mesh)[*outward.T])
    others = geometry.sides(scheme.mesh, facets, _upstream(scheme, facets, out_of))
    return np.concatenate([outward, others])


def force(scheme: Scheme, part: Where, along: Expr) -> ufl.Form:
    """Return the work of the fluid on a part of the boundary that moves with a given velocity."""
    return -scheme._traction_integral(patches(scheme, part), scheme._coordinates.net(along))


def resultant(scheme: Scheme, part: Where) -> NDArray[np.float64]:
    """Evaluate that force along every axis at once, for a scheme that is solved."""
    space = forms.dg_space(scheme.mesh, 0, (scheme.dim,))
    z = scheme._coordinates.net(ufl.TestFunction(space))
    pieces = patches(scheme, part)
    form = sum(dot(scheme.traction(p), z) * p.ds(degree=scheme.fine) for p in pieces)
    [cells] = forms.assemble(scheme.mesh, [form], scheme.entity_maps)
    return -scheme.mesh.comm.allreduce(forms.by_cell(space, cells).sum(axis=(0, 1)))


def patches(scheme: Scheme, part: Where) -> list[Patch]:
    """Divide a part of the boundary by its conditions."""
    facets = _owned_facets(scheme, part)
    if not _on_boundary(scheme, facets):
        raise InputError(f"part {part!r} lies inside the fluid; a force acts on the boundary")
    return _by_patch(scheme, facets)


def sheared(scheme: Scheme, where: Where | None) -> list[Patch]:
    """Return the patches that a wall shear stress is taken over: a part's, or else all walls."""
    if wall_shear.NAME not in (known := scheme.fields()):
        raise InputError(f"unknown field {wall_shear.NAME!r}; the solution has: {listing(known)}")
    if where is None:
        if not (walls := wall_shear.walls(scheme)):
            raise InputError(f"there is no wall with friction, and so no {wall_shear.NAME}")
        return walls
    if inside(scheme, where):
        raise InputError(f"{wall_shear.NAME} lives on the boundary, and {where!r} lies inside")
    _require_area(scheme, where, _owned_facets(scheme, where))
    return patches(scheme, where)


def inside(scheme: Scheme, where: Where) -> bool:
    """Tell whether a group is a region, or a part that is not all on the boundary."""
    return is_region(scheme, where) or not _on_boundary(scheme, _owned_facets(scheme, where))


def integrals(scheme: Scheme, name: str, where: Where | None) -> tuple[list[ufl.Form], ufl.Form]:
    """Return the integral of each component of a field over a region or part, and that of one."""
    if name == wall_shear.NAME:
        pieces = sheared(scheme, where)
        area = sum(1 * patch.ds(degree=scheme.fine) for patch in pieces)
        return [wall_shear.integral(scheme, pieces)], area
    value = scheme._expression(name)
    mesh = scheme.mesh
    coordinates = scheme._coordinates
    components = [value[i] if i else value for i in np.ndindex(value.ufl_shape)]
    if where is None:
        measure = scheme.dx(scheme.fine)
    elif is_region(scheme, where):
        cells = scheme.domain.cells(where)
        measure = coordinates.on_cells(cells[cells < geometry.owned(mesh, scheme.dim)])
    else:
        facets = _owned_facets(scheme, where)
        _require_area(scheme, where, facets)
        if not _on_boundary(scheme, facets):  # Each side counts, whatever the partition.
            neighbours = geometry.facet_cells(mesh, facets).T
            sides = np.concatenate([geometry.sides(mesh, facets, cells) for cells in neighbours])
            measure = coordinates.on_sides(sides)
        else:
            measure = coordinates.on_sides(geometry.sides(mesh, facets))
            if name == "pressure":
                integral = scheme._pressure_integral(_by_patch(scheme, facets))
                return [integral], 1 * measure(degree=scheme.fine)
    measure = measure(degree=scheme.fine)
    return [component * measure for component in components], 1 * measure


def _owned_facets(scheme: Scheme, part: Where) -> NDArray[np.int32]:
    facets = scheme.facets(part)
    return facets[facets < geometry.owned(scheme.mesh, scheme.dim - 1)]


def _require_area(scheme: Scheme, where: Where, facets: NDArray) -> None:
    if not scheme.mesh.comm.allreduce(len(facets)):
        raise InputError(f"no cell of the domain reaches {where!r}, so it has no mean")
    if not total(scheme.mesh.comm, ~record_of(scheme.domain).on_axis[facets]):
        raise InputError(f"{where!r} lies on the axis, and has no area and no mean; take points")


def _on_boundary(scheme: Scheme, facets: NDArray) -> bool:
    return not total(scheme.mesh.comm, ~record_of(scheme.domain).exterior[facets])


def _by_patch(scheme: Scheme, facets: NDArray) -> list[Patch]:
    """Divide some boundary facets by their conditions. Collective."""
    pieces = [patch.within(facets) for patch in scheme.patches]
    counts = scheme.mesh.comm.allreduce(np.array([len(piece.facets) for piece in pieces]))
    return list(compress(pieces, counts)) or pieces


def is_region(scheme: Scheme, where: Where) -> bool:
    """Tell a region from a part, and refuse what is both or neither."""
    record = record_of(scheme.domain)
    keys = where if isinstance(where, tuple) else (where,)
    region = all(key in record.regions for key in keys)
    part = all(key == "*" or key in record.parts for key in keys)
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
