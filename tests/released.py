"""The runs behind tests/stored. Run as a script under a release, this writes them to a folder."""

import sys
from pathlib import Path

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


SAVED = {"square": "square.xdmf", "box": "box.xdmf", "polygons": "polygons.vtu"}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in MODELS:
        run(name, 2, folder / name)
    for name, file in SAVED.items():
        first_mesh(name).write(folder / file)
