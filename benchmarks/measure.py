"""Run one solver on one case in a process of its own, and measure it.

The clock runs from a mesh in memory, with its facets numbered, to the solution's coefficients.
Each solver warms up, and compiles, by a solve on a small mesh. Peak memory is the whole process's.
"""

import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
from cases import Case


def measure(solver: str, case: Case, ranks: int = 1, timeout: float = 600) -> dict | None:
    """Return the measurements of "ours", "plain" or "ngsolve_peer"; None if time ran out."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    with tempfile.TemporaryDirectory() as folder:
        for step in ["export"] * (solver == "ngsolve_peer") + [solver]:
            line = [*launcher, sys.executable, __file__, step, json.dumps(astuple(case)), folder]
            try:
                subprocess.run(line, env=os.environ | threads, timeout=timeout, check=True)
            except subprocess.TimeoutExpired:
                return None
        return json.loads(Path(folder, "result.json").read_text())


def fastest(
    runs: list[tuple[str, Case, int]], repeats: int, timeout: float = 600
) -> list[dict | None]:
    """Measure each (solver, case, ranks) in turns, and keep its run of least wall time.

    Other work on the machine only ever adds time. What runs out of time is not tried again.
    """
    best = [measure(*run, timeout) for run in runs]
    for _ in range(repeats - 1):
        for i, run in enumerate(runs):
            if best[i] and (again := measure(*run, timeout)) and again["wall"] < best[i]["wall"]:
                best[i] = again
    return best


def timed(solve, case, mesh):
    wall, cpu = time.perf_counter(), time.process_time()
    velocity, counts = solve(case, mesh)
    seconds = {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    return velocity, seconds | counts | {"megabytes": resource.getrusage(0).ru_maxrss / 1024}


def export(case, folder):
    """Save the mesh for NGSolve, which runs without DOLFINx in its process."""
    ours, tools = map(importlib.import_module, ["ours", "dolfinx.mesh"])
    for name, size in {"small": 2, "mesh": case.n}.items():
        mesh = ours.domain(replace(case, n=size)).mesh
        facets = tools.exterior_facet_indices(mesh.topology)
        boundary = tools.entities_to_geometry(mesh, case.dim - 1, facets)
        cells = mesh.geometry.dofmaps[0]
        np.savez(folder / name, points=mesh.geometry.x, cells=cells, boundary=boundary)


def run_ngsolve(case, folder):
    peer = importlib.import_module("ngsolve_peer")
    peer.solve(case, peer.mesh_from(folder / "small.npz"))
    mesh = peer.mesh_from(folder / "mesh.npz")
    velocity, result = timed(peer.solve, case, mesh)
    return result | {"error": peer.error(case, mesh, velocity)}


def run_dolfinx(solver, case):
    ours, script, fem, ufl = map(importlib.import_module, ["ours", solver, "dolfinx.fem", "ufl"])
    small = replace(case, n=2, mesh="unit" if case.mesh == "graded" else case.mesh)
    script.solve(small, ours.domain(small))
    domain = ours.domain(case)
    domain.comm.barrier()
    velocity, result = timed(script.solve, case, domain)
    if case.exact:
        x = ufl.SpatialCoordinate(velocity.function_space.mesh)
        velocity -= ufl.as_vector(case.exact[0](list(x), ufl))
    square = fem.form(ufl.inner(velocity, velocity) * ufl.dx(degree=2 * case.degree + 4))
    result["error"] = domain.comm.allreduce(fem.assemble_scalar(square)) ** 0.5
    result["megabytes"] = domain.comm.allreduce(result["megabytes"])
    return result if domain.comm.rank == 0 else None


if __name__ == "__main__":
    solver, case, folder = sys.argv[1], Case(*json.loads(sys.argv[2])), Path(sys.argv[3])
    if solver == "export":
        export(case, folder)
    elif (
        result := run_ngsolve(case, folder)
        if solver == "ngsolve_peer"
        else run_dolfinx(solver, case)
    ):
        (folder / "result.json").write_text(json.dumps(result))
