"""Refusals of a problem that leaves the flow in some connected piece of its domain undetermined."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from mixedflows.conditions import Patch, Slip
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError

ROUND = 1e-4
"""A curved wall is round if it stops less than this share of a rigid motion's mean square."""


def touched(domain: Domain, patches: Iterable[Patch]) -> NDArray[np.bool_]:
    """Flag the pieces that have a facet in one of some patches. Collective."""
    count, piece = record_of(domain).pieces
    cells = np.concatenate([np.zeros(0, dtype=int), *(patch.sides[:, 0] for patch in patches)])
    return domain.comm.allreduce(np.bincount(piece[cells], minlength=count)) > 0


def free_to_turn(domain: Domain, patches: Sequence[Patch]) -> NDArray[np.bool_]:
    """Flag the pieces in which Slip and Pressure allow a rigid motion, as in a ball. Collective."""
    (count, piece), d = record_of(domain).pieces, domain.dim
    size = d * (d + 1) // 2
    squares = np.zeros((2, count, size, size))  # Of each motion: what is stopped, and the whole.
    for patch in patches:
        x, n = mapping.normals(domain.mesh, patch.sides)
        x = (x - domain.bounds.mean(axis=0)) / domain.diameter
        motions = np.tile(np.eye(d, size), (len(x), 1, 1))
        for column, (i, j) in enumerate(combinations(range(d), 2), start=d):
            motions[:, i, column], motions[:, j, column] = -x[:, j], x[:, i]
        across = n[:, :, None] * (n[:, None] @ motions)
        stopped = across if isinstance(patch.condition, Slip) else motions - across
        for sums, values in zip(squares, (stopped, motions), strict=True):
            np.add.at(sums, piece[patch.sides[:, 0]], values.mT @ values)
    stopped, whole = domain.comm.allreduce(squares)
    return np.linalg.eigvals(np.linalg.pinv(whole) @ stopped).real.min(axis=1) < ROUND


def require_in_every_piece(domain: Domain, patches: Iterable[Patch], kinds: str) -> None:
    """Refuse a domain in several pieces unless each touches a patch that fixes its pressure."""
    if record_of(domain).pieces[0] > 1:
        why = f"the pressure there needs {kinds} on part of its boundary"
        refuse_pieces(domain, ~touched(domain, patches), why)


def refuse_pieces(domain: Domain, bad: NDArray[np.bool_], why: str) -> None:
    """Refuse the problem if any piece of the domain is flagged, and say where that is."""
    count, piece = record_of(domain).pieces
    if place := geometry.describe_first(domain.mesh, domain.dim, np.flatnonzero(bad[piece])):
        where = f" in the piece of the domain at {place}" if count > 1 else ""
        raise InputError(f"the flow is undetermined{where}: {why}")


def integrals(domain: Domain, by_cell: NDArray) -> NDArray[np.float64]:
    """Sum values of the owned cells over each piece. Collective."""
    count, piece = record_of(domain).pieces
    sums = np.bincount(piece[: len(by_cell)], by_cell, minlength=count)
    return domain.comm.allreduce(sums.astype(float))
