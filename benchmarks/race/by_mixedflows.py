"""The entries of mixedflows, through its public interface and with its default solver settings."""

import warnings

import numpy as np
import problems
from problems import BALL, CENTRES, RADIUS

import mixedflows as mf

warnings.filterwarnings("ignore", "the cells are coarse|.* of the curved cells would fold")

TAYLOR_HOOD = "taylor-hood"

ENTRIES = {
    "cylinder": [
        *((k, ("channel", 8, 0.2), TAYLOR_HOOD) for k in (4, 5, 6, 7)),
        *((k, ("channel", 12, 0.14), TAYLOR_HOOD) for k in (2, 3, 4, 5)),
        *((k, ("channel", 24, 0.07), TAYLOR_HOOD) for k in (2, 3)),
        (4, ("channel", 8, 0.2)),
        (6, ("channel", 8, 0.2)),
        (7, ("channel", 12, 0.14)),
    ],
    "cavity": [
        *((2, ("square", n), TAYLOR_HOOD) for n in (12, 16, 24)),
        *((k, ("square", n), TAYLOR_HOOD) for k in (3, 4) for n in (8, 10, 12)),
        *((k, ("square", n)) for k in (3, 4) for n in (6, 8, 10)),
    ],
    "checkerboard, adaptive": [(k, ("rings", 0), n) for k in (1, 2) for n in (9, 10, 13)],
    "checkerboard, graded": [(k, ("rings", n)) for k in (2, 3, 4) for n in (10, 14, 20)],
    "sphere": [
        (k, ("ball", *h), TAYLOR_HOOD) for k in (2, 3, 4) for h in ((0.15, 0.3), (0.1, 0.2))
    ],
    "3D-1Z": [(2, ("block", 0.025, 0.1), TAYLOR_HOOD), (3, ("block", 0.05, 0.2), TAYLOR_HOOD)],
}

SHAPES = {
    "channel": mf.sphere(CENTRES[2], RADIUS),
    "ball": mf.sphere((0, 0, 0), BALL),
    "block": mf.cylinder((*CENTRES[3], 0), (0, 0, 1), RADIUS),
}


def prepare(mesh, folder):
    domain, kind = mf.from_cells(*problems.arrays(mesh, folder)), mesh[0]
    for name, where in problems.PARTS[kind].items():
        domain = domain.with_boundary(name, where)
    return domain.with_shape("body", SHAPES[kind]) if kind in SHAPES else domain


def cylinder(domain, degree, method=None):
    inflow = mf.Velocity(lambda x: problems.inflow(x[: domain.dim]))
    boundary = {"inlet": inflow, "outlet": mf.Outlet(), "*": mf.Velocity()}
    boundary |= {"z": mf.Slip()} if domain.dim == 3 else {}
    model = mf.Flow(viscosity=1e-3, density=1, boundary=boundary)
    solution = mf.solve(model, domain, degree=degree, method=method)
    return problems.COEFFICIENT[domain.dim] * solution.force("body")[0]


def cavity(domain, degree, method=None):
    boundary = {"lid": mf.Velocity((1, 0)), "*": mf.Velocity()}
    model = mf.Flow(viscosity=1e-3, density=1, boundary=boundary)
    solution = mf.solve(model, domain, degree=degree, method=method)
    return solution.at("velocity", problems.CENTRE_LINE)[:, 0].min()


def sphere(domain, degree, method=None):
    boundary = {"inlet": mf.Velocity((1, 0, 0)), "outlet": mf.Outlet(), "body": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=0, boundary={**boundary, "*": mf.Slip()})
    return mf.solve(model, domain, degree=degree, method=method).force("body")[0]


def checkerboard(domain, degree, steps=None):
    model = mf.Darcy(
        permeability=mf.Grid(np.array([[100, 1], [1, 100]]), lower=(-1, -1), upper=(1, 1)),
        boundary={"inlet": mf.Pressure(1), "outlet": mf.Pressure(0), "*": mf.Flux()},
    )
    if steps is None:
        return mf.solve(model, domain, degree=degree).flux("outlet")
    goal = mf.goals.flux("outlet")
    history = mf.adapt(model, domain, degree=degree, goal=goal, max_steps=steps, verbose=False)
    return history.steps[-1].goal.value


RUN = {
    "channel": cylinder,
    "square": cavity,
    "rings": checkerboard,
    "ball": sphere,
    "block": cylinder,
}
