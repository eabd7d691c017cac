"""The problems of the race, and what the racers share. It needs NumPy alone.

cylinder      Schäfer and Turek's 2D-1: the drag coefficient.
cavity        The driven cavity at Re = 1000: the least u on x = 1/2.
checkerboard  Darcy flow through four squares of permeability 100, 1, 100, 1: the flow rate.
sphere        Stokes flow past a quarter of a ball, in a duct whose sides let it slip: the drag.
3D-1Z         Schäfer and Turek's cylinder in a duct, on one half: the drag coefficient.

A mesh is named by a word and its sizes.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

HEIGHT, RADIUS, BALL = 0.41, 0.05, 0.3
CENTRES = {2: (0.2, 0.2), 3: (0.5, 0.2)}
CENTRE_LINE = np.column_stack([np.full(71, 0.5), np.linspace(0.14, 0.21, 71)])

COEFFICIENT = {2: 2 / (0.2**2 * 2 * RADIUS), 3: 4 / (0.2**2 * 2 * RADIUS * HEIGHT)}
"""By dimension, what makes a drag coefficient of the force on the cylinder."""


@dataclass(frozen=True)
class Race:
    """A number's true value, and the relative errors to reach."""

    value: float
    targets: tuple[float, ...]


RACES = {
    "cylinder": Race(5.57953523384, (1e-3, 1e-5, 1e-7)),
    "cavity": Race(-0.3885698, (1e-2, 1e-3)),
    "checkerboard, adaptive": Race(10, (1e-2, 1e-3)),
    "checkerboard, graded": Race(10, (1e-2, 1e-3)),
    "sphere": Race(5.92587, (1e-2, 1e-3)),
    "3D-1Z": Race(6.18533, (1e-2, 1e-3)),
}


def inflow(x):
    """The profile at the inlet of the cylinder's channel or duct."""
    peak = {2: 0.3, 3: 0.45}[len(x)]
    for across in x[1:]:
        peak = peak * 4 * across * (HEIGHT - across) / HEIGHT**2
    return peak, *[0] * (len(x) - 1)


def _plane(axis, *levels):
    return lambda x: np.isclose(x[axis][:, None], levels).any(axis=1)


def _near(centre, radius):
    return lambda x: np.linalg.norm(x[: len(centre)].T - centre, axis=1) < radius + 1e-9


PARTS = {
    "channel": {"inlet": _plane(0, 0), "outlet": _plane(0, 2.2), "body": _near(CENTRES[2], RADIUS)},
    "square": {"lid": _plane(1, 1)},
    "rings": {"inlet": _plane(0, -1), "outlet": _plane(0, 1)},
    "ball": {
        "inlet": _plane(0, -1),
        "outlet": _plane(0, 1),
        "y": _plane(1, 0, 0.5),
        "z": _plane(2, 0, 0.5),
        "body": lambda x: _near((0, 0, 0), BALL)(x) & (x[1:].min(axis=0) > 1e-9),
    },
    "block": {
        "inlet": _plane(0, 0),
        "outlet": _plane(0, 2.5),
        "z": _plane(2, HEIGHT / 2),
        "body": lambda x: _near(CENTRES[3], RADIUS)(x) & ~_plane(2, 0, HEIGHT / 2)(x),
    },
}
"""By the facets' midpoints. "y" and "z" are planes of symmetry, and all the rest is "wall"."""


def square(n):
    """Return n x n squares that crowd toward the walls, cut toward the nearest corner."""
    even = np.linspace(0, 1, n + 1)
    lines = even / 4 + 3 / 4 * np.sin(np.pi * even / 2) ** 2
    i, j = np.indices((n, n)).reshape(2, -1)
    quads = (i * (n + 1) + j)[:, None] + [0, n + 1, n + 2, 1]
    return np.stack(np.meshgrid(lines, lines, indexing="ij"), -1).reshape(-1, 2), _halves(
        quads, (2 * i < n) != (2 * j < n)
    )


def rings(layers):
    """Return (-1, 1)^2 in square rings, each a quarter the size of the last, round 8 triangles."""
    rim = np.round(np.exp(0.25j * np.pi * np.arange(8)))
    z = np.append(np.outer(0.25 ** np.arange(layers + 1), rim), 0)
    here = np.arange(8 * (layers + 1))
    beside = here - here % 8 + (here + 1) % 8
    quads = np.column_stack([here, beside, beside + 8, here + 8])[:-8]
    fan = np.column_stack([here[-8:], beside[-8:], np.full(8, len(z) - 1)])
    return np.column_stack([z.real, z.imag]), np.vstack([_halves(quads, here[:-8] % 2 == 1), fan])


def _halves(quads, turned):
    quads = np.where(turned[:, None], np.roll(quads, -1, axis=1), quads)
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def arrays(mesh, folder):
    """Return a mesh's points and cells. Netgen's must have been stored in the folder."""
    kind, *sizes = mesh
    if kind in {"square", "rings"}:
        return globals()[kind](*sizes)
    return tuple(np.load(stored(mesh, folder)).values())


def stored(mesh, folder):
    return Path(folder, "_".join(map(str, mesh)) + ".npz")


def iterate(factorize, step, tolerance):
    """Solve as mixedflows does: by Picard's steps, then Newton's, then on the last factors.

    Args:
        factorize: Renews the matrix. Its argument is 0 for Picard's and 1 for Newton's.
        step: Takes a step, and returns its relative length.
        tolerance: The error that may be left.
    """
    length, last = 1, 0
    for _ in range(40):
        if length > min(0.05, last / 5):
            factorize(float(length < 0.3))
        length, last = step(), length
        if length * min(length / last, 1) < tolerance:
            return
    raise RuntimeError("Newton's method failed")
