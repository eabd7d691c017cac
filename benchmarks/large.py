"""`Flow` on large meshes of tetrahedra: time and memory, from a Gmsh file to a ParaView file.

A quarter of a ball lies in a duct whose sides let the fluid slip, and the number is its drag. The
plug is a porous slab across the same duct. Each run has a process of its own, which first compiles
on a small mesh. "solve" runs from a domain in memory to the number. Memory is the process's peak.
Seconds are CPU time on one rank, and wall time on several.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

SIZES = {"small": 0.12, "20k": 0.05, "140k": 0.025, "1M": 0.0128}
"""The cells' size, for about so many tetrahedra."""

CASES = {
    "Stokes": {},
    "Brinkman": {"plug": 1e-6},
    "Re = 200": {"density": 200 / 0.6},
    "Stokes, curved": {"curved": True},
}


def make_mesh(size, path):
    """Write the mesh for mixedflows, and beside it the same arrays for NGSolve."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    [(_, fluid)], _ = occ.cut(
        [(3, occ.addBox(-1, 0, 0, 2, 0.5, 0.5))], [(3, occ.addSphere(0, 0, 0, 0.3))]
    )
    occ.synchronize()
    parts = {"inlet": [], "outlet": [], "ball": [], "walls": []}
    for _, tag in gmsh.model.getEntities(2):
        name = {-1: "inlet", 1: "outlet"}.get(round(occ.getCenterOfMass(2, tag)[0]), "walls")
        parts["ball" if gmsh.model.getType(2, tag) == "Sphere" else name].append(tag)
    for name, tags in parts.items():
        gmsh.model.addPhysicalGroup(2, tags, name=name)
    gmsh.model.addPhysicalGroup(3, [fluid], name="fluid")
    for option, value in {"MeshSizeMin": size, "MeshSizeMax": size, "Binary": 1}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(3)
    tags, points, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], gmsh.model.mesh.getElementsByType(4)[1]).reshape(-1, 4)
    np.savez(path.with_suffix(".npz"), points=points.reshape(-1, 3)[order], cells=cells)
    gmsh.write(str(path))
    gmsh.finalize()


def by_mixedflows(path, goal=False, write=False, plug=None, density=0, curved=False, **options):
    import mixedflows as mf

    warnings.filterwarnings("ignore", "the cells are coarse|the wall ")
    clock = [now()]
    domain = mf.read_mesh(path)
    if plug:
        domain = domain.with_region("plug", lambda x: abs(x[0] - 0.6) < 0.1)
    if curved or goal:  # The bar counts the gap to the true ball, if it knows that.
        domain = domain.with_shape("ball", mf.sphere((0, 0, 0), 0.3))
    ends = {"inlet": mf.Velocity((1, 0, 0)), "outlet": mf.Outlet(), "ball": mf.Velocity()}
    model = mf.Flow(
        viscosity=1,
        density=density,
        permeability={"plug": plug, "*": np.inf} if plug else np.inf,
        boundary=ends | {"walls": mf.Slip()},
    )
    # Above 20,000 cells that is the default, unless HDG fits and the flow is fast for the cells.
    options |= {"method": "taylor-hood", "curved": curved}
    domain.comm.barrier()
    clock.append(now())
    drag = mf.goals.force("ball", (1, 0, 0))
    if goal:
        history = mf.adapt(model, domain, goal=drag, max_steps=1, verbose=False, **options)
        solution = history.solution
        result = {"drag": history.goal.value, "bar": history.goal.error}
    else:
        solution = mf.solve(model, domain, **options)
        result = {"drag": solution.value(drag)}
    clock.append(now())
    result["bytes"] = domain.comm.allreduce(peak())
    if write:
        with tempfile.TemporaryDirectory() as folder:
            mf.write(solution, Path(folder, "duct.pvd"))
        result |= {"whole": now()[0] - clock[0][0], "whole bytes": peak()}
    result |= {"cells": domain.num_cells, "iterations": solution.linear_iterations}
    result |= dict(zip(("seconds", "wall"), clock[2] - clock[1], strict=True))
    return result if domain.comm.rank == 0 else None


def by_ngsolve(path, coarse):
    import large_ngsolve

    mesh = large_ngsolve.read(path.with_suffix(".npz"))
    started = now()
    drag, iterations = large_ngsolve.drag(mesh, coarse)
    seconds = (now() - started)[0]
    return {
        "cells": mesh.ne,
        "drag": drag,
        "iterations": iterations,
        "seconds": seconds,
        "bytes": peak(),
    }


def now():
    return np.array([time.process_time(), time.perf_counter()])


def peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(folder, size, label, ranks=1, **options):
    """Run in a new process, print a row, and return the figures."""
    for name in "small", size:
        if not (folder / f"duct_{name}.msh").exists():
            subprocess.run(
                [sys.executable, __file__, "--folder", folder, "--mesh", name], check=True
            )
    launcher = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] * (ranks > 1)
    line = [
        *launcher,
        sys.executable,
        __file__,
        size,
        "--folder",
        folder,
        "--run",
        json.dumps(options),
    ]
    settings = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    if ranks > os.cpu_count():  # Waiting ranks must sleep.
        settings["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
    found = json.loads(subprocess.check_output(line, env=os.environ | settings).splitlines()[-1])
    bar = f" ± {found['bar']:.1g}" if "bar" in found else ""
    print(
        f"| {label} | {found['cells']:,} | {found['drag']:.6f}{bar} | {found['iterations']} "
        f"| {found['wall' if ranks > 1 else 'seconds']:.1f} "
        f"| {found['bytes'] / found['cells'] / 1e3:.1f} |",
        flush=True,
    )
    return found


def compare(folder, size, parts):
    """Measure on one mesh, and return the sentences that give the ratios."""
    ratios = []
    plain = {}
    for case in ["Stokes", *(name for name in CASES if name in parts and name != "Stokes")]:
        plain[case] = one = measure(folder, size, case, write=case == "Stokes", **CASES[case])
        if "goal" in parts:
            other = measure(folder, size, f"{case}, with its bar", goal=True, **CASES[case])
            times, memory = (other[key] / one[key] for key in ("seconds", "bytes"))
            ratios.append(
                f"{case}: the bar takes {times:.2f} times the time, {memory:.2f} the memory"
            )
    ours = plain["Stokes"]
    ratios.append(
        f"from .msh to .pvd takes {ours['whole'] / ours['seconds']:.2f} times the solve, and "
        f"{ours['whole bytes'] / ours['bytes']:.2f} times its memory"
    )
    if "NGSolve" in parts:
        peers = [measure(folder, size, f"NGSolve, {c}", coarse=c) for c in ("amg", "cholesky")]
        best = min(peer["seconds"] for peer in peers)
        ratios.append(f"we take {ours['seconds'] / best:.2f} of NGSolve's better time")
    for ranks in (count for count in (2, 8) if f"{count} ranks" in parts):
        other = measure(folder, size, f"Stokes, {ranks} ranks", ranks)
        ratios.append(
            f"{ranks} ranks are {ours['wall'] / other['wall']:.2f} times as fast, take "
            f"{other['iterations'] / ours['iterations']:.2f} times the iterations, and differ by "
            f"{abs(other['drag'] / ours['drag'] - 1):.0e}"
        )
    if "GAMG" in parts:
        other = measure(folder, size, "Stokes, GAMG", gamg=True)
        ratios.append(f"GAMG takes {other['seconds'] / ours['seconds']:.2f} times the time")
    return ours, [f"{ours['cells']:,} cells: {sentence}." for sentence in ratios]


def run(folder, size, options):
    if options.pop("gamg", False):
        import mixedflows.solvers.amg

        mixedflows.solvers.amg.has_hypre = lambda: False
    runner = by_ngsolve if "coarse" in options else by_mixedflows
    runner(folder / "duct_small.msh", **options | ({"density": 1} if "density" in options else {}))
    if result := runner(folder / f"duct_{size}.msh", **options):
        print(json.dumps(result))


if __name__ == "__main__":
    PARTS = [*CASES, "goal", "NGSolve", "2 ranks", "8 ranks", "GAMG"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=["140k", "1M"], help=f"of {list(SIZES)}")
    parser.add_argument("--parts", nargs="*", default=PARTS, choices=PARTS, help="default: all")
    parser.add_argument("--folder", type=Path, default="results/meshes", help="keeps the meshes")
    parser.add_argument("--mesh", help=argparse.SUPPRESS)
    parser.add_argument("--run", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    if args.mesh:
        make_mesh(SIZES[args.mesh], args.folder / f"duct_{args.mesh}.msh")
    elif args.run is not None:
        run(args.folder, args.sizes[0], args.run)
    else:
        print(f"| run | cells | drag | iterations | solve, s | KB a cell |\n|---|{'--:|' * 5}")
        found = [compare(args.folder, size, args.parts) for size in args.sizes]
        print("", *(sentence for _, sentences in found for sentence in sentences), sep="\n")
        if len(found) > 1:
            first, last = found[0][0], found[-1][0]
            power = np.log(last["seconds"] / first["seconds"]) / np.log(
                last["cells"] / first["cells"]
            )
            print(f"Ten times the cells take {10**power:.1f} times the time.")
