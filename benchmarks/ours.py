"""The benchmark problems in mixedflows, and the meshes that all solvers share."""

from mpi4py import MPI  # noqa: F401  # DOLFINx needs it loaded first.

import numpy as np
import ufl
from cases import BARUS, Case, outside_file, source
from dolfinx.mesh import compute_midpoints

import mixedflows as mf


def domain(case: Case) -> mf.Domain:
    n, d = case.n, case.dim
    if case.mesh == "fractures":
        return mf.read_mesh(outside_file(case))
    if case.mesh == "spe10":
        return mf.rectangle(60, 220, upper=(60 * 6.096, 220 * 3.048))
    if case.mesh == "boxes":
        mesh = mf.box(3 * n, 3 * n, 4 * n, upper=(3, 3, 4)).mesh
        x = mesh.geometry.x
        x[:, :2] = np.interp(x[:, :2], range(4), (-0.5, -0.125, 0.125, 0.5))
        x[:, 2] = np.interp(x[:, 2], (0, 1, 3, 4), (-0.5, -0.4, 0.4, 0.5))
        return mf.Domain(mesh).with_region(
            "box", lambda x: np.all(abs(x.T) < (0.125, 0.125, 0.4), 1)
        )
    result = mf.rectangle(n, n) if d == 2 else mf.box(n, n, n)
    for level in range(8 if case.mesh == "graded" else 0):
        cells = np.arange(result.mesh.topology.index_map(d).size_local, dtype=np.int32)
        distance = np.linalg.norm(compute_midpoints(result.mesh, d, cells), axis=1)
        result = result.refine(distance < 0.9 * 0.5**level)
    return result


def permeability(case: Case) -> np.ndarray:
    return np.loadtxt(outside_file(case), delimiter=",", usecols=0).reshape(220, 60).T


def model(case: Case, domain: mf.Domain):
    if case.mesh == "spe10":
        boundary = {"bottom": mf.Pressure(1), "top": mf.Pressure(), "*": mf.Flux()}
        return mf.Darcy(mf.Grid(permeability(case), *domain.bounds), boundary=boundary)
    if case.mesh == "fractures":
        boundary = {
            4: mf.PseudoTraction(lambda x: ((1 - x[1]) / 2, 0)),
            1: mf.PseudoTraction(lambda x: (0, (1 - x[0]) / 2)),
            "*": mf.PseudoTraction(),
        }
        return mf.BrinkmanForchheimer(1, {33: 1e-3, 34: 1}, {33: 1, 34: 10}, 4, boundary=boundary)
    exact = mf.Exact(*(lambda x, f=f: f(list(x), ufl) for f in case.exact))
    if case.model == "darcy":
        return mf.Darcy(
            1,
            source=lambda x: source(list(x), ufl),
            boundary={"*": mf.Pressure(exact.pressure)},
        )
    return {
        "barus": mf.Darcy(10, barus=BARUS, boundary={"bottom": mf.Pressure(), "*": mf.Flux()}),
        "stokes": mf.Stokes(1),
        "forchheimer": mf.BrinkmanForchheimer(1, 1, 10, 3.5),
        "coupled": mf.BrinkmanDarcy(0.01, {"box": 0.01 / 10, "*": 0.01 / 50}, "box"),
        "carreau": mf.NonlinearBrinkman(mf.Carreau(2, 1, -1 / 6), 1),
    }[case.model].manufactured(exact)


def solve(case: Case, domain: mf.Domain):
    if case.model == "barus":
        domain = mf.rectangle(case.n, case.n)
    solution = mf.solve(model(case, domain), domain, degree=case.degree)
    return solution.velocity, {"dofs": solution.dofs, "iterations": solution.linear_iterations}
