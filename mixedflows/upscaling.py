"""The permeability tensor of a periodic cell, from the cell problems of homogenisation.

Column j is the mean velocity that a unit force along axis j drives, times the viscosity. A periodic
velocity without divergence has the mean sum(t Q) / V, where Q is its flux through the seam of the
period t, and V the volume of the cell with its solid. So each entry is an ordinary goal.
"""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixedflows import goals
from mixedflows.adaptivity.loop import adapt
from mixedflows.conditions import VELOCITY
from mixedflows.data.values import is_zero
from mixedflows.domain import periodic
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError
from mixedflows.goals.definitions import Goal
from mixedflows.goals.quantity import Quantity
from mixedflows.models.darcy import Darcy
from mixedflows.models.flow import Flow


class _Tensor(np.ndarray):
    """An array that prints each `Quantity` with its bar."""

    def __str__(self) -> str:
        return np.array2string(self, 100, formatter={"object": str}, separator=", ")


def permeability(
    model: Flow | Darcy, cell: Domain, tolerance: float = 0.01, **options: Any
) -> NDArray[np.object_]:
    """Find the permeability of a periodic medium, as a d by d array of `Quantity`.

    It takes one adaptive run for each axis. `.astype(float)` gives the values alone.

    Args:
        model: `Flow` with `density=0` for pores, or `Darcy` for a block of rock. It has no force.
        cell: A domain that is periodic in all directions.
        tolerance: The error of an entry K_ij, as a fraction of sqrt(K_ii K_jj).
        **options: For `adapt`, such as `max_dofs`, `max_steps`, `degree`, `method` or `verbose`.
    """
    _require_linear(model)
    _require_cell(cell)
    if taken := {"goal", "absolute_tolerance", "checkpoint", "exact", "start"} & options.keys():
        raise InputError(f"permeability takes no {taken.pop()}, since it makes several runs")
    options = {"verbose": False, "tolerance": tolerance} | options
    tensor = np.full((cell.dim, cell.dim), Quantity(0.0, 0.0))
    # No relative tolerance could be met along an axis on which the pores are closed.
    axes = np.flatnonzero(periodic.percolates(record_of(cell))).tolist()
    for j in axes:
        diagonal = {i: tensor[i, i].value for i in axes if i < j}
        for i, entry in _column(model, cell, j, diagonal, options).items():
            tensor[i, j] = tensor[j, i] = entry  # It is symmetric, by reciprocity.
    return tensor.view(_Tensor)


def _column(
    model: Flow | Darcy, cell: Domain, j: int, diagonal: dict[int, float], options: dict[str, Any]
) -> dict[int, Quantity]:
    """Find K_jj, and K_ij for each i whose K_ii is given."""
    names = {i: f"K_{'xyz'[i]}{'xyz'[j]}" for i in (*diagonal, j)}
    entries = {name: model.viscosity * _mean_velocity(cell, i) for i, name in names.items()}
    driven = replace(model, force=tuple(np.eye(cell.dim)[j].tolist()))
    # The tolerances of the others depend on K_jj, so at first they only come along.
    allowed = {names[i]: math.inf for i in diagonal}
    history = adapt(driven, cell, goal=entries, absolute_tolerance=allowed or None, **options)
    own = history.goals[names[j]].value
    allowed = {names[i]: options["tolerance"] * abs(own * k) ** 0.5 for i, k in diagonal.items()}
    unmet = any(history.goals[name].error > most for name, most in allowed.items())
    if unmet and history.stopped_by == "tolerance":
        mesh = history.solution.domain
        history = adapt(driven, mesh, goal=entries, absolute_tolerance=allowed, **options)
    return {i: history.goals[name] for i, name in names.items()}


def _mean_velocity(cell: Domain, axis: int) -> Goal:
    """State a component of the mean velocity over the whole cell, solid included."""
    record = record_of(cell)
    volume = abs(np.linalg.det(record.symmetry.lattice()))
    first, *others = (
        period.translation[axis] / volume * goals.flux(period.second)
        for period in record.symmetry.periods
        if period.translation[axis] and record.parts.codes_of(period.second)
    )
    return sum(others, first)


def _require_cell(cell: object) -> None:
    if not isinstance(cell, Domain):
        raise InputError(f"permeability needs a periodic Domain, not a {type(cell).__name__}")
    if (count := len(record_of(cell).symmetry.lattice())) < cell.dim:
        raise InputError(
            f"permeability needs a cell that is periodic in all {cell.dim} directions, and this "
            f"one is in {count}: see with_periodic, or grid.domain(periodic=True). Give a sample "
            "that does not repeat a Pressure at two sides instead, and seal the others"
        )


def _require_linear(model: object) -> None:
    """Refuse a model unless its flow is in proportion to the force, over the viscosity."""
    if not isinstance(model, Flow | Darcy):
        raise InputError(f"permeability takes a Flow or a Darcy, not a {type(model).__name__}")
    faults = {
        "a viscosity that is one number": not isinstance(model.viscosity, Real),
        "no force, since it applies its own": not is_zero(model.force),
        "only walls at rest on its boundary": any(
            wall._normal is not VELOCITY or not is_zero(wall.value)
            for wall in model.boundary.values()
        ),
    }
    if isinstance(model, Flow):
        faults["density=0, which is creeping flow"] = model.density > 0
    else:
        faults["barus=0"] = model.barus > 0
        sources = not is_zero(model.source) or model.wells or model.leakage is not None
        faults["no source, wells or leakage"] = bool(sources)
    for wanted, fault in faults.items():
        if fault:
            raise InputError(f"permeability needs a model with {wanted}")
