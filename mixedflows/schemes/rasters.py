"""The error of giving each cell one value of a `Grid` that has several there.

No residual shows it, and no higher degree: both take the sampled values for the data. For a
coefficient K, sampled as K_T, its square in a cell is

    the mean of (K - K_T)^2 / (K K_T)    times    the energy of the solution there,

which is what the hypercircle bound gains when K_T is replaced by K. It sees barriers and streaks
alike, and is zero on a mesh that follows the raster.

A goal moves with the first power of a small contrast. Its share in a cell is

    the mean of |K - K_T| / min(K, K_T)    times    the norms of the solution and the adjoint there.

For a flux through layers, that is the larger of the two changes that Wiener's bounds allow.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.arrays import unpack
from mixedflows.data.grid import counts, overlaps
from mixedflows.data.sampler import Raster
from mixedflows.data.values import Range
from mixedflows.domain import geometry
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.parallel import total
from mixedflows.schemes.base import Scheme
from mixedflows.schemes.porous.base import Porous
from mixedflows.schemes.viscous import ViscousScheme

type Fields = Callable[[Expr], Expr]
"""Turns an expression in a scheme's unknowns into that of the flow that is to be measured."""

type Density = Callable[[Scheme, Fields], Expr]

GROSS = 0.5
"""The share of the solution's energy norm from which `solve` warns."""

SAFETY = 2
"""The factor on a goal's shares. Across a barrier, their sum is the error itself."""

BARRIER = 1e-6
"""The factor by which a raster cell without a value is taken to differ from the sampled one."""


@dataclass(frozen=True, eq=False)
class Missed:
    """What a mesh misses of the rasters in a model.

    Attributes:
        squares: The square of the error in each owned cell.
        total: The error in the whole domain.
        relative: The same over the solution's energy norm.
        worst: The raster that adds most to it.
    """

    squares: NDArray[np.float64]
    total: float
    relative: float
    worst: Raster

    def advice(self, consequence: str) -> str:
        """Word a warning."""
        size = " x ".join(map(str, counts(self.worst.grid)))
        return (
            f"the mesh does not follow the Grid of {self.worst.name}, with its {size} cells, "
            f"{consequence}. Refinement removes this error slowly. Start from a mesh with facets "
            "where the Grid's values change, such as grid.domain()"
        )


def missed(scheme: Scheme) -> Missed | None:
    """Estimate the error of a solved scheme, or return None if there is none. Collective."""
    found = {raster: _squares(scheme, raster) for raster in _of_the_model(scheme)}
    sums = {raster: total(scheme.mesh.comm, squares) for raster, squares in found.items()}
    if not (error := sum(sums.values()) ** 0.5):
        return None
    energy, worst = scheme.energy(), max(sums, key=sums.__getitem__)
    return Missed(
        np.sum([*found.values()], axis=0), error, error / energy if energy else np.inf, worst
    )


def missed_of_goal(
    scheme: Scheme, adjoint: Mapping[fem.Function, fem.Function], size: float
) -> NDArray[np.float64]:
    """Estimate each owned cell's share of the error of a goal. Collective.

    Args:
        scheme: The solved scheme.
        adjoint: For each of its unknowns, that of the goal's adjoint problem.
        size: The sum of the magnitudes of the goal's terms.
    """

    def dual(value: Expr) -> Expr:
        return sum(ufl.derivative(value, unknown, z) for unknown, z in adjoint.items())

    comm, shares = scheme.mesh.comm, np.zeros(geometry.owned(scheme.mesh, scheme.dim))
    for raster in _of_the_model(scheme):
        if density := _local_density(scheme, raster):
            if total(comm, misfit := _misfit(scheme, raster, for_goal=True)):
                if _is_coefficient(raster):
                    own, its = (_by_cell(scheme, density(scheme, of)) for of in (_own, dual))
                    shares += misfit * np.sqrt(own * its)
                else:
                    corners = geometry.corners(scheme.mesh, scheme.dim, slice(len(shares)))
                    its = _by_cell(scheme, square(dual(_tested(scheme, raster))))
                    shares += np.sqrt(misfit * geometry.volumes(corners) * its)
        elif error := total(comm, squares := _share_of_energy(scheme, raster)) ** 0.5:
            # The datum acts through the flow, and may stand in the goal itself.
            reach = size / (scheme.energy() or 1)
            if isinstance(scheme, Porous | ViscousScheme):
                reach += total(comm, _by_cell(scheme, _energy(scheme, dual))) ** 0.5
            shares += squares / error * (reach or 1)
    return SAFETY * shares


def gross_warnings(scheme: Scheme) -> Iterator[str]:
    """Say so if the mesh misses so much of a raster that the flow may be another. Collective."""
    if (found := missed(scheme)) and found.relative > GROSS:
        yield found.advice("so the flow may be far off: each cell takes the value at its midpoint")


def _of_the_model(scheme: Scheme) -> list[Raster]:
    return [raster for raster in scheme.data.rasters if not raster.name.startswith("the exact")]


def _squares(scheme: Scheme, raster: Raster) -> NDArray[np.float64]:
    """Return the square of the error that one raster causes in each owned cell."""
    if (density := _local_density(scheme, raster)) is None:
        return _share_of_energy(scheme, raster)
    if total(scheme.mesh.comm, misfit := _misfit(scheme, raster)):
        return misfit * _by_cell(scheme, density(scheme, _own))
    return misfit


def _local_density(scheme: Scheme, raster: Raster) -> Density | None:
    """Choose the energy that a raster's misfit is multiplied by, if its effect is known."""
    if not isinstance(scheme, Porous | ViscousScheme):
        return None
    if _is_coefficient(raster):
        return _drag_energy if _is_drag(scheme, raster) else _energy
    return {"force": _work_of_force, "source": _work_of_source}.get(raster.name)


def _misfit(scheme: Scheme, raster: Raster, for_goal: bool = False) -> NDArray[np.float64]:
    """Average, over each owned cell, a coefficient's contrast or a load's squared difference."""
    corners = geometry.corners(scheme.mesh, scheme.dim, raster.cells)
    # In viscous flow, the shear across a cell resists as a permeability of h^2 would.
    floor = geometry.diameters(corners) ** -2.0 * _is_drag(scheme, raster)
    coefficient = _is_coefficient(raster)

    def difference(i: NDArray, value: NDArray) -> NDArray:
        if not coefficient:
            return _distance(value, raster.values[i])
        m = _contrast(value, raster.values[i], floor[i])
        return m / 2 + np.sqrt(m + m**2 / 4) if for_goal else m  # The ratio of the two, less one.

    misfit = np.zeros(geometry.owned(scheme.mesh, scheme.dim))
    misfit[raster.cells] = _means(raster, corners, difference)
    return misfit


def _is_drag(scheme: Scheme, raster: Raster) -> bool:
    return isinstance(scheme, ViscousScheme) and raster.name == "permeability"


def _is_coefficient(raster: Raster) -> bool:
    """Tell whether a raster holds a permeability or viscosity, and not a signed entry of one."""
    if raster.name not in {"permeability", "viscosity"}:
        return False
    whole_tensors = raster.values.shape[1:] not in {(), (2,), (3,)}
    return whole_tensors or not (raster.grid.values <= 0).any()


def _means(
    raster: Raster, corners: NDArray, misfit: Callable[[NDArray, NDArray], NDArray]
) -> NDArray[np.float64]:
    """Average a function of a cell's number and a raster's value over each cell."""
    sums, volumes = np.zeros((2, len(corners)))
    for cells, values, shared in overlaps(raster.grid, corners):
        np.add.at(volumes, cells, shared)
        axes = tuple(range(1, values.ndim))
        # Where there is no value, a coefficient may be a barrier's, and a load may be zero.
        worst = BARRIER * np.nan_to_num(raster.values[cells], posinf=BARRIER**4)
        values = np.where(np.isnan(values).any(axis=axes, keepdims=True), worst, values)
        other = (values != raster.values[cells]).any(axis=axes)
        np.add.at(sums, cells[other], shared[other] * misfit(cells[other], values[other]))
    return np.divide(sums, volumes, out=sums, where=volumes > 0)


def _contrast(value: NDArray, taken: NDArray, floor: NDArray) -> NDArray[np.float64]:
    """Return (a - a_T)^2 / (a a_T), with a = 1 / K + floor, along the worst axis or over all."""
    if value.ndim == 2 and value.shape[1] > 3:
        value, taken = unpack(value), unpack(taken)
    if value.ndim == 3:
        a, b = (
            np.linalg.inv(k) + floor[:, None, None] * np.eye(k.shape[1]) for k in (value, taken)
        )
        return np.abs(np.einsum("pij,pji->p", np.linalg.solve(a, a - b), np.linalg.solve(b, a - b)))
    a, b = (1 / k.T + floor for k in (value, taken))
    return np.atleast_2d((a - b) / a * ((a - b) / b)).max(axis=0)


def _distance(value: NDArray, other: NDArray) -> NDArray[np.float64]:
    return ((value - other) ** 2).sum(axis=tuple(range(1, value.ndim)))


def _share_of_energy(scheme: Scheme, raster: Raster) -> NDArray[np.float64]:
    """Take the solution to be as wrong as the datum is, beside its size or its variation."""

    def finite(values: NDArray) -> NDArray:
        return 1 / values if raster.allowed is Range.POSITIVE_OR_INFINITE else values

    corners = geometry.corners(scheme.mesh, scheme.dim, raster.cells)
    comm, volumes, taken = scheme.mesh.comm, geometry.volumes(corners), finite(raster.values)
    misfit = np.zeros(geometry.owned(scheme.mesh, scheme.dim))
    means = _means(raster, corners, lambda i, value: _distance(finite(value), taken[i]))
    misfit[raster.cells] = volumes * means
    if not (error := total(comm, misfit)):
        return misfit
    mean = comm.allreduce(np.tensordot(volumes, taken, 1)) / total(comm, volumes)
    # The level of a signed datum, such as a pressure, may drive no flow at all.
    size = total(comm, volumes * _distance(taken, mean * (raster.allowed is Range.FINITE)))
    return misfit / (error + size) * (scheme.energy() or 1) ** 2


def _by_cell(scheme: Scheme, density: Expr) -> NDArray[np.float64]:
    dx = scheme.dx(2 * scheme.degree + 2)
    return abs(forms.integrate_by_cell(scheme.data.cellwise, lambda z: density * z * dx)[0])


def _own(value: Expr) -> Expr:
    return value


def _energy(scheme: Scheme, of: Fields) -> Expr:
    if isinstance(scheme, ViscousScheme):
        return scheme.energy_density(of(scheme.velocity_gradient), of(scheme.u))
    assert isinstance(scheme, Porous)
    return ufl.inner(scheme.alpha * of(scheme.velocity), of(scheme.velocity))


def _drag_energy(scheme: Scheme, of: Fields) -> Expr:
    assert isinstance(scheme, ViscousScheme)
    (viscosity, drag), u = scheme.energy_weights, of(scheme.u)
    return ufl.inner(drag * u, u) + viscosity / forms.cell_diameter(scheme.mesh) ** 2 * square(u)


def _tested(scheme: Scheme, load: Raster) -> Expr:
    """Return the unknown whose test function a load is multiplied by."""
    if isinstance(scheme, ViscousScheme):
        return scheme.u
    assert isinstance(scheme, Porous)
    return scheme.p if load.name == "source" else scheme.velocity


def _resistance(scheme: Scheme) -> Expr:
    """Return the least weight of |u|^2 in the energy norm, or about that."""
    if isinstance(scheme, ViscousScheme):
        drag = scheme.energy_weights[1]
    else:
        assert isinstance(scheme, Porous)
        drag = scheme.alpha
    return scheme.dim / ufl.tr(ufl.inv(drag)) if drag.ufl_shape else drag


def _work_of_force(scheme: Scheme, of: Fields) -> Expr:
    """Return the energy of the flow that a unit force drives."""
    return 1 / _resistance(scheme)


def _work_of_source(scheme: Scheme, of: Fields) -> Expr:
    """Return that of a unit source, whose fluid may have to cross the domain."""
    return _resistance(scheme) * forms.constant(scheme.mesh, (scheme.domain.diameter / np.pi) ** 2)
