"""Refusals of a problem that leaves the flow in some connected piece of its domain undetermined."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from mixedflows.conditions import Patch
from mixedflows.domain import geometry
from mixedflows.domain.domain import Domain, record_of
from mixedflows.exceptions import InputError


def touched(domain: Domain, patches: Iterable[Patch]) -> NDArray[np.bool_]:
    """Flag the pieces that have a facet in one of some patches. Collective."""
    count, piece = record_of(domain).pieces
    cells = np.concatenate([np.zeros(0, dtype=int), *(patch.sides[:, 0] for patch in patches)])
    return domain.comm.allreduce(np.bincount(piece[cells], minlength=count)) > 0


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
