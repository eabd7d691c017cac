"""The equations of a scheme's `FlowRate` and `Resistance` parts, and their solvability.

Where flow rates are given and nothing fixes the level of the pressure, the problem is singular. The
rates must balance, and one follows from the others. The largest outflow gives way to zero pressure.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from mixedflows.data.patches import Patch
from mixedflows.discrete import pieces
from mixedflows.discrete.scheme import Scheme
from mixedflows.domain.pieces import components
from mixedflows.exceptions import InputError, listing
from mixedflows.fem import forms
from mixedflows.solvers.problem import PortEquation

RATE_IMBALANCE = 1e-6
"""The fraction of the flow rates that may fail to cancel, since users round them."""

DATA_IMBALANCE = 1e-3
"""The same of the other data, which quadrature and straight facets miss by as much."""


def equations(scheme: Scheme, velocity: fem.Function, ambient: float = 0) -> list[PortEquation]:
    """State the equations of the ports. Collective.

    Args:
        scheme: The scheme.
        velocity: The unknown whose flux they count.
        ambient: The level that their pressures are to count from.
    """
    ports = {patch: patch.port for patch in scheme.patches if patch.port}
    for patch in _references(scheme, [patch for patch in ports if not patch.fixes_level]):
        del ports[patch]
    v = ufl.TestFunction(velocity.function_space)
    outflows = [ufl.dot(v, scheme.n) * patch.ds(degree=scheme.fine) for patch in ports]
    vectors = forms.assemble(scheme.mesh, outflows) if ports else []
    return [
        PortEquation({velocity: vector}, patch.value, (a, b, c + b * ambient))
        for (patch, (a, b, c)), vector in zip(ports.items(), vectors, strict=True)
    ]


def _references(scheme: Scheme, rated: Sequence[Patch]) -> list[Patch]:
    """Among the patches with a given rate, choose those whose pressure is to be zero."""
    if not rated:
        return []
    count, _ = scheme._connected
    # A port has one pressure, and so joins all pieces that it touches into one network.
    touched = np.array(
        [pieces.touched(scheme.domain, [patch], scheme._connected) for patch in rated]
    )
    port, piece = np.nonzero(touched)
    _, networks = components(np.column_stack([count + port, piece]), count + len(rated))
    of_piece, of_port = np.split(networks, [count])
    references = []
    for network in np.setdiff1d(of_port, of_piece[scheme._pieces_with_level()]):
        members = [rated[i] for i in np.flatnonzero(of_port == network).tolist()]
        rates = np.array([-patch.port[2] for patch in members if patch.port])
        _require_balance(scheme, members, rates, of_piece == network)
        references.append(members[rates.argmin()])
    return references


def _require_balance(
    scheme: Scheme, patches: Sequence[Patch], rates: NDArray, within: NDArray[np.bool_]
) -> None:
    """Refuse rates that do not carry off what the other data bring into some pieces."""
    net = 0.0
    gross = 0.0
    if supplies := scheme._supplies():
        net, gross = (
            pieces.integrals(scheme.domain, cells, scheme._connected)[within].sum()
            for cells in forms.integrate_by_cell(
                scheme.data.cellwise,
                lambda z: sum(density * z * measure for density, measure in supplies),
                lambda z: sum(abs(density) * z * measure for density, measure in supplies),
            )
        )
    if abs(rates.sum() + net) > RATE_IMBALANCE * abs(rates).sum() + DATA_IMBALANCE * gross:
        others = f", the other data bring {net:.6g}," if gross else ""
        raise InputError(
            f"the flow rates cannot balance: the FlowRate on {listing(p.key for p in patches)} "
            f"brings in {rates.sum():.6g}{others} and no other part lets fluid through. A negative "
            "rate leaves the domain; or give an outlet a Pressure or a Resistance"
        )
