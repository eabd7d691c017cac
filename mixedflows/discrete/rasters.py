"""Data sampling error: what the cells miss of a `Grid`, or of a function that is rough in them.

No residual shows it, and no higher degree: both take the sampled values for the data. For a
coefficient K, sampled as K_T, its square in a cell is

    the mean of (K - K_T)^2 / (K K_T)    times    the energy of the solution there,

which is what the hypercircle bound gains when K_T is replaced by K. It sees barriers and streaks
alike, and is zero on a mesh that follows the datum. For a NumPy function, K_T is its fit.

A goal moves with the first power of a small contrast. Its error from a cell is

    the mean of |K - K_T| / min(K, K_T)    times    the norms of the solution and the adjoint there.

For a flux through layers, that is the larger of the two changes that Wiener's bounds allow.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mixedflows.data.arrays import unpack
from mixedflows.data.grid import counts
from mixedflows.data.raster import Raster
from mixedflows.data.roughness import SampledFunction
from mixedflows.data.values import Range, Role
from mixedflows.discrete.scheme import Scheme, Substitution
from mixedflows.domain import geometry, revolution
from mixedflows.fem import forms
from mixedflows.fem.forms import Expr, square
from mixedflows.runtime.parallel import maximum, together, total

GROSS = 0.5
"""The fraction of the solution's energy norm from which `solve` warns."""

SAMPLING_SAFETY = 2
"""The factor on a goal's contributions. Across a barrier, their sum is the error itself."""

type Datum = Raster | SampledFunction


@dataclass(frozen=True, eq=False)
class Missed:
    """What a mesh misses of the data of a model.

    Attributes:
        contributions: For each owned cell, the error of a goal or the square of that of the flow.
        total: The error in the whole domain.
        worst: The datum that adds most to it.
        place: The cell in which that does.
    """

    contributions: NDArray[np.float64]
    total: float
    worst: Datum
    place: str

    @classmethod
    def of(cls, scheme: Scheme, found: dict[Datum, NDArray], power: int) -> "Missed | None":
        """Add up the contributions of all data to a power of the error. Collective."""
        comm = scheme.mesh.comm
        sums = {datum: total(comm, cells) for datum, cells in found.items()}
        if not (error := sum(sums.values()) ** (1 / power)):
            return None
        worst = max(sums, key=sums.__getitem__)
        largest = np.flatnonzero(~(found[worst] < maximum(comm, found[worst])))
        place = geometry.describe_first(scheme.mesh, scheme.dim, largest)
        return cls(np.sum([*found.values()], axis=0), error, worst, str(place))

    def advice(self, consequence: str) -> str:
        """Word a warning."""
        if isinstance(self.worst, SampledFunction):
            return (
                f"the mesh does not follow the function given for {self.worst.name}, which jumps "
                f"or has a thin feature inside cells, as at {self.place}, {consequence}. "
                "Refinement removes this error slowly. Start from a mesh with facets where the "
                "function jumps, as rectangle and box make on given lines, and fine cells where it "
                "is steep"
            )
        size = " x ".join(map(str, counts(self.worst.grid)))
        return (
            f"the mesh does not follow the Grid of {self.worst.name}, with its {size} cells, as at "
            f"{self.place}, {consequence}. Each cell takes the value at its midpoint, and "
            "refinement removes this error slowly. Start from a mesh with facets where the Grid's "
            "values change, such as grid.domain()"
        )


def missed(scheme: Scheme) -> Missed | None:
    """Estimate the error of a solved scheme, or return None if there is none. Collective."""
    return Missed.of(scheme, {datum: _squares(scheme, datum) for datum in _at_risk(scheme)}, 2)


def missed_of_goal(scheme: Scheme, dual: Substitution, size: float) -> Missed | None:
    """Estimate the error of a goal likewise. Collective.

    Args:
        scheme: The solved scheme.
        dual: Turns an expression of the flow into that of the goal's adjoint.
        size: The sum of the magnitudes of the goal's terms.
    """
    found = {d: SAMPLING_SAFETY * _of_goal(scheme, d, dual, size) for d in _at_risk(scheme)}
    return Missed.of(scheme, found, 1)


def gross_warnings(scheme: Scheme) -> Iterator[str]:
    """Say so if the mesh misses so much of a datum that the flow may be another. Collective."""
    if (found := missed(scheme)) and found.total > GROSS * scheme.energy():
        yield found.advice("so the flow may be far off")


def _at_risk(scheme: Scheme) -> list[Datum]:
    """List the model's rasters, and those of its functions that are rough anywhere."""
    comm = scheme.mesh.comm
    rasters = [raster for raster in scheme.data.rasters if raster.role is not Role.EXACT]
    functions = [function for function in scheme.data.functions if function.role is not Role.EXACT]
    return [*rasters, *(function for function in functions if comm.allreduce(len(function.rough)))]


def _squares(scheme: Scheme, datum: Datum) -> NDArray[np.float64]:
    """Return the square of the error that one datum causes in each owned cell."""
    if (density := _sensitivity(scheme, datum, _own)) is None:
        if total(scheme.mesh.comm, fractions := _relative_misfit(scheme, datum, 2)):
            return fractions * (scheme.energy() or 1) ** 2
        return fractions
    if total(scheme.mesh.comm, misfit := _misfit(scheme, datum)):
        return misfit * _by_cell(scheme, density)
    return misfit


def _of_goal(scheme: Scheme, datum: Datum, dual: Substitution, size: float) -> NDArray[np.float64]:
    """Return the error of a goal that one datum causes in each owned cell."""
    comm = scheme.mesh.comm
    if (density := _sensitivity(scheme, datum, _own)) is None:
        # A boundary value is paired with a trace of the adjoint, so its misfit counts in L^1.
        power = 1 if isinstance(datum, SampledFunction) and datum.where.ndim == 2 else 2
        fractions = _relative_misfit(scheme, datum, power)
        if not (whole := total(comm, fractions)):
            return fractions
        # The datum acts through the flow, and may stand in the goal itself.
        reach = size
        if (dissipation := scheme._dissipation(dual)) is not None:
            reach += (scheme.energy() or 1) * total(comm, _by_cell(scheme, dissipation)) ** 0.5
        return fractions / whole * whole ** (1 / power) * (reach or 1)
    if not total(comm, misfit := _misfit(scheme, datum, for_goal=True)):
        return misfit
    if _is_coefficient(datum):
        of_dual = _by_cell(scheme, _sensitivity(scheme, datum, dual))
        return misfit * np.sqrt(_by_cell(scheme, density) * of_dual)
    corners = geometry.corners(scheme.mesh, scheme.dim, slice(len(misfit)))
    volumes = revolution.volumes(corners, scheme._coordinates.axis)
    of_dual = _by_cell(scheme, square(dual(scheme._paired_with(datum.role))))
    return np.sqrt(misfit * volumes * of_dual)


def _sensitivity(scheme: Scheme, datum: Datum, of: Substitution) -> Expr | None:
    """Return the energy density that a datum's misfit is multiplied by, if that is known."""
    if _is_coefficient(datum) or datum.role in {Role.FORCE, Role.SOURCE}:
        return scheme._sensitivity(datum.role, of)
    return None


def _misfit(scheme: Scheme, datum: Datum, for_goal: bool = False) -> NDArray[np.float64]:
    """Average, over each owned cell, a coefficient's contrast or a load's squared difference."""
    floor = np.zeros(len(datum.cells))
    if scheme._shear_resists and datum.role is Role.PERMEABILITY:
        # In viscous flow, the shear across a cell resists as a permeability of h^2 would.
        floor = geometry.diameters(datum.corners()) ** -2.0
    coefficient = _is_coefficient(datum)

    def difference(i: NDArray, value: NDArray, taken: NDArray) -> NDArray:
        if not coefficient:
            return _distance(value, taken)
        m = _contrast(value, taken, floor[i])
        return m / 2 + np.sqrt(m + m**2 / 4) if for_goal else m  # The ratio of the two, less one.

    return _into_cells(scheme, datum, _means(datum, difference))


def _is_coefficient(datum: Datum) -> bool:
    """Tell whether a datum is a permeability or viscosity, and not a signed entry of one."""
    if datum.role not in {Role.PERMEABILITY, Role.VISCOSITY}:
        return False
    whole_tensors = datum.values.shape[1:] not in {(), (2,), (3,)}
    return whole_tensors or datum.is_positive


def _means(datum: Datum, misfit: Callable[[NDArray, NDArray, NDArray], NDArray]) -> NDArray:
    """Average over each simplex a function of its number, the true value and the scheme's."""
    sums, weights = np.zeros((2, len(datum.cells)))
    with together(datum.mesh.comm):
        for i, values, taken, weight in datum.samples():
            weights += np.bincount(i, weight, len(sums))
            other = (values != taken).any(axis=tuple(range(1, values.ndim)))
            found = weight[other] * misfit(i[other], values[other], taken[other])
            sums += np.bincount(i[other], found, len(sums))
    return np.divide(sums, weights, out=sums, where=weights > 0)


def _into_cells(scheme: Scheme, datum: Datum, values: NDArray) -> NDArray[np.float64]:
    return np.bincount(datum.cells, values, geometry.owned(scheme.mesh, scheme.dim)).astype(float)


def _contrast(value: NDArray, taken: NDArray, floor: NDArray) -> NDArray[np.float64]:
    """Return (a - a_T)^2 / (a a_T), with a = 1 / K + floor, along the worst axis or over all."""
    if value.ndim == 2 and value.shape[1] > 3:
        value = unpack(value)
        taken = unpack(taken)
    if value.ndim == 3:
        a, b = (
            np.linalg.inv(k) + floor[:, None, None] * np.eye(k.shape[1]) for k in (value, taken)
        )
        return np.abs(np.einsum("pij,pji->p", np.linalg.solve(a, a - b), np.linalg.solve(b, a - b)))
    a, b = (1 / k.T + floor for k in (value, taken))
    return np.atleast_2d((a - b) / a * ((a - b) / b)).max(axis=0)


def _distance(value: NDArray, other: NDArray) -> NDArray[np.float64]:
    return ((value - other) ** 2).sum(axis=tuple(range(1, value.ndim)))


def _relative_misfit(scheme: Scheme, datum: Datum, power: int) -> NDArray[np.float64]:
    """Return each cell's part of a power of the misfit, over that of the datum's size.

    Where nothing better is known, the solution is taken to be as wrong as the datum is.
    """
    if datum.allowed is not Range.POSITIVE_OR_INFINITE:
        return _relative_to_size(scheme, datum, power, np.positive)
    # A conductance acts by its mean where the layer limits the flow, and else by its inverse.
    with np.errstate(invalid="ignore"):
        direct = _relative_to_size(scheme, datum, power, np.positive)
    return np.fmax(direct, _relative_to_size(scheme, datum, power, np.reciprocal))


def _relative_to_size(
    scheme: Scheme, datum: Datum, power: int, of: Callable[[NDArray], NDArray]
) -> NDArray[np.float64]:
    comm = scheme.mesh.comm
    volumes = revolution.volumes(datum.corners(), scheme._coordinates.axis)
    means = _means(datum, lambda _, value, taken: _distance(of(value), of(taken)) ** (power / 2))
    misfit = _into_cells(scheme, datum, volumes * means)
    if not (error := total(comm, misfit)):
        return misfit
    taken = of(datum.values)
    mean = comm.allreduce(np.tensordot(volumes, taken, 1)) / total(comm, volumes)
    # The level of a signed datum, such as a pressure, may drive no flow at all.
    level = mean if datum.allowed is Range.FINITE else 0 * taken
    return misfit / (error + total(comm, volumes * _distance(taken, level) ** (power / 2)))


def _by_cell(scheme: Scheme, density: Expr) -> NDArray[np.float64]:
    dx = scheme.dx(2 * scheme.degree + 2)
    return abs(forms.integrate_by_cell(scheme.data.cellwise, lambda z: density * z * dx)[0])


def _own(value: Expr) -> Expr:
    return value
