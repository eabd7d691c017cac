"""Flow on unstructured tetrahedra: multigrid beside the factorisation, and what "auto" chooses.

The duct holds a quarter of a ball, and its sides let the fluid slip. The pipe is twenty diameters
long, and the plug in it has a permeability of 1e-12 m^2. Netgen makes the meshes.
"""

import argparse
import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

DIAMETER, LENGTH = 0.01, 0.2

# The problem, the mesh size, the degree, and whether the factorisation is tried too.
RUNS = [
    ("duct", 0.08, 1, True),
    ("duct", 0.045, 1, True),
    ("duct", 0.058, 1, False),
    ("duct", 0.027, 1, False),
    ("duct", 0.08, 2, True),
    ("duct at Re = 200", 0.08, 1, True),
    ("pipe", 1 / 3, 1, True),
    ("pipe", 1 / 6, 1, True),
    ("pipe", 1 / 3, 2, True),
    ("plug", 1 / 6, 1, True),
    ("plug", 1 / 3, 2, True),
]


def mesh(problem, size, path):
    occ = importlib.import_module("netgen.occ")
    if problem.startswith("duct"):
        shape, scale = occ.Box((-1, 0, 0), (1, 0.5, 0.5)) - occ.Sphere((0, 0, 0), 0.3), 1
    else:
        lengths = {0: 9, 9: 2, 11: 9}
        shape = occ.Glue([occ.Cylinder((x, 0, 0), occ.X, 0.5, h) for x, h in lengths.items()])
        scale = DIAMETER
    made = occ.OCCGeometry(shape).GenerateMesh(maxh=size, curvaturesafety=1)
    np.savez(path, scale * made.Coordinates(), made.Elements3D().NumPy()["nodes"][:, :4] - 1)


def set_up(problem, points, cells):
    mf = importlib.import_module("mixedflows")
    ends = {"inlet": points[:, 0].min(), "outlet": points[:, 0].max()}
    domain = mf.from_cells(points, cells)
    for name, end in ends.items():
        domain = domain.with_boundary(name, lambda x, end=end: np.isclose(x[0], end))
    if problem.startswith("duct"):
        domain = domain.with_boundary(
            "ball", lambda x: (np.linalg.norm(x, axis=0) < 0.3) & (x[1:].min(axis=0) > 1e-9)
        )
        boundary = {"inlet": mf.Velocity((1, 0, 0)), "outlet": mf.Outlet(), "ball": mf.Velocity()}
        density = 200 / 0.6 * ("Re" in problem)
        return mf.Flow(viscosity=1, density=density, boundary={**boundary, "*": mf.Slip()}), domain
    domain = domain.with_region("plug", lambda x: abs(x[0] - LENGTH / 2) < DIAMETER)
    boundary = {"inlet": mf.Pressure(1), "outlet": mf.Pressure(0), "*": mf.Velocity()}
    permeability = {"plug": 1e-12, "*": np.inf} if problem == "plug" else np.inf
    return mf.Flow(viscosity=1e-3, density=0, permeability=permeability, boundary=boundary), domain


def solve(problem, degree, solver, path):
    mf = importlib.import_module("mixedflows")
    model, domain = set_up(problem, *np.load(path).values())
    domain.comm.barrier()
    start = time.perf_counter()
    solution = mf.solve(model, domain, degree=degree, solver=solver)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if "Re" in problem and solver == "iterative":  # Count one solve with Newton's last matrix.
        once = {"ksp_rtol": 1e-8, "snes_stol": 1e3}
        solution = mf.solve(
            model, domain, degree=degree, solver=solver, start=solution, petsc_options=once
        )
        assert solution.newton_steps == 1
    found = {
        "seconds": seconds,
        "gigabytes": domain.comm.allreduce(peak) / 1e6,
        "iterations": solution.linear_iterations,
        "cells": domain.num_cells,
        "drop": solution.mean("pressure", "inlet") / solution.flux("outlet"),
    }
    if domain.comm.rank == 0:
        print(json.dumps(found))


def apart(function, *arguments, ranks=1):
    """Call one of the functions above in processes of its own, and return what it prints."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks)] * (ranks > 1)
    call = f"import multigrid; multigrid.{function.__name__}(*{arguments!r})"
    line = [*launcher, sys.executable, "-c", call]
    return subprocess.check_output(line, cwd=Path(__file__).parent, env=os.environ | threads)


def row(problem, degree, factorize, path):
    def measure(solver, ranks=1):
        return json.loads(apart(solve, problem, degree, solver, path, ranks=ranks))

    def cost(run):
        return f"{run['seconds']:.1f} s, {run['gigabytes']:.1f} GB"

    one, two = measure("iterative"), measure("iterative", 2)
    columns = [problem, degree, f"{one['cells']:,}"]
    columns += [f"{one['iterations']:.0f}, {two['iterations']:.0f}", cost(one)]
    columns += [f"{one['seconds'] / two['seconds']:.2f}"]
    others = [measure("factorized"), measure("auto")] if factorize else []
    for run in two, *others:
        if abs(run["drop"] / one["drop"] - 1) > 1e-5:
            raise SystemExit(f"two solvers disagree on the {problem}: {run} and {one}")
    if others:
        better = min(one["seconds"], others[0]["seconds"])
        columns += [cost(others[0]), f"{others[1]['seconds'] / better:.2f}"]
    print(f"| {' | '.join(map(str, columns))} |{' |' * (8 - len(columns))}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="default: all")
    names = parser.parse_args().problems
    print(
        "| problem | degree | cells | iterations on 1, 2 ranks | multigrid | speed-up on 2 ranks "
        f'| factorised | "auto" over the better |\n|---|{"--:|" * 7}'
    )
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "mesh.npz"))
        for problem, size, degree, factorize in RUNS:
            if problem in names or not names:
                apart(mesh, problem, 0.5, path)
                apart(solve, problem.split(" at")[0], degree, "iterative", path)  # Compile.
                apart(mesh, problem, size, path)
                row(problem, degree, factorize, path)
