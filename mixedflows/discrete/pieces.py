"""Null spaces by connected piece of the domain: free pressure levels, and free rigid motions."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from mixedflows.conditions import VELOCITY
from mixedflows.data.patches import Patch
from mixedflows.domain import geometry, mapping
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError

ROUNDNESS = 1e-4
"""A curved wall is round if it stops less than this fraction of a rigid motion's mean square."""

type Pieces = tuple[int, NDArray[np.int32]]
"""Their number, and that of each local cell. Where it is optional, the default is the domain's."""


def touched(
    domain: Domain, patches: Iterable[Patch], among: Pieces | None = None
) -> NDArray[np.bool_]:
    """Flag the pieces that have a facet in one of some patches. Collective."""
    count, piece = among or record_of(domain).pieces
    cells = np.concatenate([np.zeros(0, dtype=int), *(patch.sides[:, 0] for patch in patches)])
    return domain.comm.allreduce(np.bincount(piece[cells], minlength=count)) > 0


def free_to_turn(domain: Domain, patches: Sequence[Patch]) -> NDArray[np.bool_]:
    """Flag the pieces whose conditions allow a rigid motion, as slip does in a ball. Collective."""
    count, piece = record_of(domain).pieces
    d = domain.dim
    size = d * (d + 1) // 2
    squares = np.zeros((2, count, size, size))  # Of each motion: what is stopped, and the whole.
    for patch in patches:
        x, n = mapping.normals(domain.mesh, patch.sides)
        x = (x - domain.bounds.mean(axis=0)) / domain.diameter
        # The columns are the rigid motions at each point: d translations, then the rotations.
        motions = np.tile(np.eye(d, size), (len(x), 1, 1))
        for column, (i, j) in enumerate(combinations(range(d), 2), start=d):
            motions[:, i, column] = -x[:, j]
            motions[:, j, column] = x[:, i]
        across = n[:, :, None] * (n[:, None] @ motions)
        stopped = across if patch.normal is VELOCITY else motions - across
        for sums, values in zip(squares, (stopped, motions), strict=True):
            np.add.at(sums, piece[patch.sides[:, 0]], values.mT @ values)
    stopped, whole = domain.comm.allreduce(squares)
    for period in record_of(domain).symmetry.periods:  # It stops the rotations that turn it.
        t = np.divide(period.translation, domain.diameter)
        jumps = np.zeros((d, size))
        for column, (i, j) in enumerate(combinations(range(d), 2), start=d):
            jumps[[i, j], column] = -t[j], t[i]
        stopped += whole[:, :1, :1] * (jumps.T @ jumps)
    # The least generalised eigenvalue is the least fraction that is stopped of any motion.
    return np.linalg.eigvals(np.linalg.pinv(whole) @ stopped).real.min(axis=1) < ROUNDNESS


def require_in_every_piece(domain: Domain, patches: Iterable[Patch], kinds: str) -> None:
    """Refuse a domain in several pieces unless each touches a patch that fixes its pressure."""
    if record_of(domain).pieces[0] > 1:
        why = f"the pressure there needs {kinds} on part of its boundary"
        why += "; grid.domain(keep=...) leaves out the closed pores of an image"
        refuse_pieces(domain, ~touched(domain, patches), why)


def refuse_pieces(
    domain: Domain, bad: NDArray[np.bool_], why: str, among: Pieces | None = None
) -> None:
    """Refuse the problem if any piece of the domain is flagged, and say where that is."""
    count, piece = among or record_of(domain).pieces
    if place := geometry.describe_first(domain.mesh, domain.dim, np.flatnonzero(bad[piece])):
        where = f" in the piece of the domain at {place}" if count > 1 else ""
        raise InputError(f"the flow is undetermined{where}: {why}")


def integrals(domain: Domain, by_cell: NDArray, among: Pieces | None = None) -> NDArray[np.float64]:
    """Sum values of the owned cells over each piece. Collective."""
    count, piece = among or record_of(domain).pieces
    sums = np.bincount(piece[: len(by_cell)], by_cell, minlength=count)
    return domain.comm.allreduce(sums.astype(float))
