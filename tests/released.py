"""The runs behind tests/stored. Run as a script under a release, this writes them to a folder.

Release 5cd4bad wrote those of `MODELS` and `SAVED`, and e58395b all the others.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

import mixedflows as mf

LID = {"top": mf.Velocity(lambda x: (4 * x[0] * (1 - x[0]), 0)), "*": mf.Velocity()}
ENDS = {"top": mf.Pressure(1), "bottom": mf.Pressure(), "*": mf.Flux()}
THICKENING = mf.NonlinearBrinkman(mf.Carreau(0.5, 0.5, 1.5), drag=1.0, boundary=LID)

MODELS = {
    "stokes": mf.Stokes(1.0, boundary=LID),
    "forchheimer": mf.BrinkmanForchheimer(0.1, boundary=LID),
    "darcy": mf.Darcy({"rock": 0.1, "*": 1}, boundary=ENDS),
    "coupled": mf.BrinkmanDarcy(1, {"rock": 1, "*": 0.1}, "rock", boundary=ENDS),
    "nonlinear": THICKENING,
    "polygons": THICKENING,
}


def first_mesh(name):
    if name == "polygons":
        points = [(0, 0), (1, 0), (2, 0), (2, 1), (1.2, 1), (0.9, 0.5), (0, 1)]
        mesh = mf.PolygonMesh(points, [[0, 1, 5, 4, 6], [1, 2, 3, 4, 5]])
        return mesh.with_boundary("top", lambda x: x[1] > 0.99).refine()
    if name == "box":
        return mf.box(2, 1, 1).with_region("rock", lambda x: x[0] < 0.5)
    return mf.rectangle(4, 4).with_region("rock", lambda x: (x[0] < 0.5) & (x[1] < 0.5))


def run(name, steps, checkpoint=None):
    return mf.adapt(MODELS[name], first_mesh(name), max_steps=steps, checkpoint=checkpoint)


def round_duct(dim):
    """A disc's quarter in 2D, and in 3D a pipe's, made from a square that is pulled in."""
    mesh = (mf.rectangle(2, 2) if dim == 2 else mf.box(2, 2, 1)).mesh
    across = mesh.geometry.x[:, :2]
    across *= (across.max(axis=1) / (across[:, 0] ** 2 + across[:, 1] ** 2 + 1e-99) ** 0.5)[:, None]
    shape = mf.sphere((0, 0), 1) if dim == 2 else mf.cylinder((0, 0, 0), (0, 0, 1), 1)
    return (
        mf.Domain(mesh)
        .with_boundary("wall", lambda x: x[0] ** 2 + x[1] ** 2 > 0.8)
        .with_boundary("in", lambda x: x[0 if dim == 2 else 2] == 0)
        .with_boundary("out", lambda x: x[1] == 0 if dim == 2 else x[2] == 1)
        .with_shape("wall", shape)
    )


THROUGH = {"in": mf.Pressure(8), "out": mf.Pressure(0), "wall": mf.Velocity()}
CURVED = {
    "curved_2d": (2, 2, mf.Flow(viscosity=1, density=1, boundary=THROUGH)),
    "curved_3d": (3, 1, mf.Flow(viscosity=1, density=0, boundary=THROUGH | {"*": mf.Slip()})),
}


def run_curved(name, steps, checkpoint=None):
    dim, degree, model = CURVED[name]
    goal = mf.goals.flux("out")
    options = {"degree": degree, "goal": goal, "max_steps": steps, "checkpoint": checkpoint}
    return mf.adapt(model, round_duct(dim), **options)


def run_layers(steps, checkpoint=None, viscosity=1):
    """A turning shaft in a ring whose first layer is so thin that e58395b straightened it."""
    sides = 12
    z = np.outer([1, 1.1, 1.4, 2], np.exp(2j * np.pi * np.arange(sides) / sides)).ravel()
    a = np.arange(len(z) - sides)
    b = a - a % sides + (a + 1) % sides
    cells = np.vstack([np.c_[a, b, b + sides], np.c_[a, b + sides, a + sides]])
    domain = mf.from_cells(np.c_[z.real, z.imag], cells)
    domain = domain.with_boundary("shaft", lambda x: np.hypot(x[0], x[1]) < 1.5)
    domain = domain.with_boundary("pipe", lambda x: np.hypot(x[0], x[1]) > 1.5)
    domain = domain.with_shape("shaft", mf.sphere((0, 0), 1))
    domain = domain.with_shape("pipe", mf.sphere((0, 0), 2))
    turning = {"shaft": mf.Velocity(lambda x: (-x[1], x[0])), "pipe": mf.Velocity()}
    model = mf.Flow(viscosity=viscosity, density=0, boundary=turning)
    goal = mf.goals.force("shaft", lambda x: (-x[1], x[0]))
    options = {"marking": mf.Doerfler(0.1), "max_steps": steps, "checkpoint": checkpoint}
    return mf.adapt(model, domain, goal=goal, **options)


def run_thinning(steps, checkpoint=None):
    """Half a slit at 1 atm. Where the shear vanishes, the energy feels Newton's last steps."""
    ends = {"left": mf.Pressure(101_326), "right": mf.Pressure(101_325), "top": mf.Slip()}
    model = mf.Flow(viscosity=mf.PowerLaw(1, 0.6), density=0, boundary=ends | {"*": mf.Velocity()})
    options = {"max_steps": steps, "checkpoint": checkpoint}
    return mf.adapt(model, mf.rectangle(4, 4), goal=mf.goals.flux("right"), **options)


def pickled():
    """One of each kind of thing that a user may have pickled."""
    blood = mf.CarreauYasuda(0.056, 0.00345, 3.313, 0.3568)
    sliding = THROUGH | {"*": mf.Slip()}
    goal = 2 * mf.goals.flux("out") - mf.goals.mean("pressure", "in")
    return {
        "domain": round_duct(3),
        "flow": mf.Flow(viscosity=blood, density=0, boundary=sliding),
        "linear": CURVED["curved_3d"][2],
        "darcy": mf.Darcy(mf.Grid([[1, 2], [3, 4]], (0, 0), (1, 1)), boundary=ENDS),
        "goal": goal + mf.goals.force("wall", (0, 0, 1)) + mf.goals.at("pressure", (0.1, 0.1, 0.5)),
        "quantity": mf.Quantity(1.5, 0.25),
        "step": mf.Step(1, 2, 0.5, 0.1, {}, None, 1, 0.0),
    }


SAVED = {"square": "square.xdmf", "box": "box.xdmf", "polygons": "polygons.vtu"}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in MODELS:
        run(name, 2, folder / name)
    for name, file in SAVED.items():
        first_mesh(name).write(folder / file)
    for name in CURVED:
        run_curved(name, 2, folder / name)
    run_layers(2, folder / "layers")
    run_thinning(2, folder / "thinning")
    (folder / "objects.pickle").write_bytes(pickle.dumps(pickled()))
