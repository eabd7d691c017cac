"""How often a goal's error bar holds the true error, by what margin, and what it costs in 3D.

A reference with few digits is taken as exact, which can only count against the bar.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import ufl

import mixedflows as mf
from mixedflows.runtime import limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import aquifers
import goal_problems as problems
import round_problems

HDG = {"method": "hdg"}
LOW = {"degree": 1}

COST = "cost in 3D"


def second_order(outline, size):
    """Mesh a shape less the unit disc, as `gmsh -order 2` does, and name the hole."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    occ = gmsh.model.occ
    occ.cut([(2, outline(occ))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
    occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    with tempfile.TemporaryDirectory() as folder:
        gmsh.write(f"{folder}/holed.msh")
        gmsh.finalize()
        domain = mf.read_mesh(f"{folder}/holed.msh")
    return domain.with_boundary("hole", lambda x: np.hypot(x[0], x[1]) < 1.1)


def post(size):
    """Creeping flow past a cylinder that blocks half of a channel: the benchmark's drag."""
    domain = second_order(lambda occ: occ.addRectangle(-8, -2, 0, 16, 4), size)
    domain = domain.with_boundary("in", problems.on(0, -8)).with_boundary("out", problems.on(0, 8))
    inflow = mf.Velocity(lambda x: (1.5 - 0.375 * x[1] ** 2, 0))
    ends = {"in": inflow, "out": mf.Outlet(), "*": mf.Velocity()}
    known = {"drag": (mf.goals.force("hole", (1, 0)), 132.3575)}
    return mf.Flow(viscosity=1, density=0, boundary=ends), domain, known


def ring(size):
    """Radial Darcy flow, between the radii 1 and 3."""
    model = mf.Darcy(permeability=1, boundary={"hole": mf.Pressure(), "*": mf.Pressure(1)})
    domain = second_order(lambda occ: occ.addDisk(0, 0, 0, 3, 3), size)
    return model, domain, {"flux": (mf.goals.flux("hole"), 2 * np.pi / np.log(3))}


# Each row has the problem, the tolerance for each of its goals, and further options.
RUNS = {
    "L-shape": (
        problems.l_shape,
        {"flux": 1e-4, "half flux": 1e-4, "mean pressure": 1e-4, "point": 1e-4},
        {},
    ),
    "checkerboard 1:9": (partial(problems.checkerboard, 9), {"flux": 1e-3}, {}),
    "checkerboard 1:100": (partial(problems.checkerboard, 100), {"flux": 1e-2}, {}),
    "Thiem": (aquifers.thiem, {"drawdown": 1e-3}, {}),
    "five-spot": (aquifers.five_spot, {"drop": 1e-3}, {}),
    "block, Stokes": (problems.channel, {"drag": 1e-2, "inlet pressure": 1e-2}, {}),
    "block, Stokes, HDG": (problems.channel, {"drag": 1e-3}, HDG),
    "block, viscosity 0.05": (partial(problems.channel, 0.05), {"drag": 1e-2, "lift": 1e-1}, HDG),
    "bed": (problems.bed, {"flux": 1e-3, "inlet pressure": 1e-3}, {}),
    "plug": (problems.plug, {"drop": 1e-6}, {}),
    "Schäfer-Turek": (
        partial(round_problems.schaefer_turek, 8),
        {"drag": 1e-4, "lift": 1e-2, "pressure drop": 1e-3},
        {},
    ),
    **{
        f"cylinders, c = {c}": (
            partial(round_problems.cylinder_array, c),
            {"permeability": 1e-2},
            LOW,
        )
        for c in (0.1, 0.3, 0.5, 0.7)
    },
    **{
        f"3D spheres, c = {c}": (
            partial(round_problems.sphere_array, c, 2),
            {"permeability": 0.02},
            {},
        )
        for c in (0.064, 0.216)
    },
    "3D square duct": (problems.duct, {"flux": 1e-3}, {}),
    "3D L-shape": (problems.l_prism, {"flux": 1e-2}, {}),
    "3D checkerboard 1:9": (problems.columns, {"flux": 5e-2}, {}),
    "3D rough raster": (partial(problems.rough_raster, 1, 4, dim=3), {"flux": 2e-2}, {}),
    "Kovasznay": (problems.kovasznay, {"rise": 1e-4}, {}),
    **{
        f"rough raster, deviation {deviation}": (
            partial(problems.rough_raster, deviation),
            {"flux": tolerance},
            {},
        )
        for deviation, tolerance in {0.5: 1e-4, 1: 1e-3, 2: 2e-2}.items()
    },
    "rough raster, off the lines": (partial(problems.rough_raster, 0.5, 3, 4), {"flux": 5e-2}, {}),
    **{
        name: (partial(problems.shear_thinning, law), {"flux": 1e-4, "speed": 1e-3}, {})
        for name, law in {
            "power law 0.4": mf.PowerLaw(1, 0.4),
            "power law 1.5": mf.PowerLaw(1, 1.5),
            "Carreau": mf.CarreauYasuda(1, 0.05, 3, 0.35),
        }.items()
    },
    "second-order post, coarse": (partial(post, 1), {"drag": 1e-3}, {}),
    "second-order post, fine": (partial(post, 0.4), {"drag": 1e-3}, {}),
    "second-order ring, coarse": (partial(ring, 1), {"flux": 1e-4}, {}),
    "second-order ring, fine": (partial(ring, 0.4), {"flux": 1e-4}, {}),
    "jump across the flow": (partial(problems.contact, 0), {"flux": 5e-2}, {}),
    "jump along the flow, UFL": (partial(problems.contact, 1, ufl.conditional), {"flux": 5e-2}, {}),
    "jump in a source": (problems.pond, {"flux": 1e-2}, {}),
}

PLAIN = "L-shape", "block", "bed", "plug", "Kovasznay", "3D square duct", "3D L-shape"
"""The names of boxes, steps and L-shapes begin so. They must give no warning."""


def run(label, model, domain, goal, exact, **options):
    """Print one row. Return its figures, with the bar over the error on each mesh."""
    started = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        history = mf.adapt(model, domain, goal=goal, max_dofs=200_000, verbose=False, **options)

    def margin(found):
        return found.error / (abs(found.value - exact) or np.spacing(exact))

    print(
        f"| {label} | {options['tolerance']:g} | {history.goal} | {exact:.9g} "
        f"| {margin(history.goal):.3g} | {len(history.steps)} | {history.solution.dofs:,} "
        f"| {history.stopped_by} | {time.process_time() - started:.1f} |",
        flush=True,
    )
    return {
        "margins": [margin(step.goal) for step in history.steps],
        "claimed": history.stopped_by == "tolerance",
        "warned": any(warning.category is UserWarning for warning in caught),
    }


def one_mesh(with_bar):
    """Return the CPU seconds and the added megabytes of a 3D duct, after a small one."""
    model, _, known = problems.duct()

    def work(domain):
        options = {"solver": "iterative"} | HDG
        if with_bar:
            return mf.adapt(
                model, domain, goal=known["flux"][0], max_steps=1, verbose=False, **options
            )
        return mf.solve(model, domain, **options).value(known["flux"][0])

    work(mf.box(2, 2, 2))
    domain = mf.box(7, 7, 7)
    held = limits.process_size("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    started = time.process_time()
    work(domain)
    seconds = time.process_time() - started
    return seconds, (limits.process_size("VmHWM") - held) / 1e6


def cost():
    """Measure a plain solve and one with a bar, each in a fresh process, and keep their best."""
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        found = list(pool.map(one_mesh, [False, True] * 2))
    return np.reshape(found, (2, 2, 2)).min(axis=0).tolist()


def summarise(results):
    """Print the figures over all runs."""
    runs = {label: found for label, found in results.items() if label != COST}
    claimed = [found["margins"][-1] for found in runs.values() if found["claimed"]]
    everywhere = [margin for found in runs.values() for margin in found["margins"]]
    print(f"\n| meshes | the bar held | least | median | 90th percentile |\n|{'---|' * 5}")
    for what, margins in ("final, at the tolerance", claimed), ("all", everywhere):
        if margins:
            held = np.sum(np.greater_equal(margins, 1))
            figures = " | ".join(f"{m:.3g}" for m in np.percentile(margins, [0, 50, 90]))
            print(f"| {what} | {held} of {len(margins)} | {figures} |")
    if runs:
        meshes = np.median([len(found["margins"]) for found in runs.values()])
        plain = [found["warned"] for label, found in runs.items() if label.startswith(PLAIN)]
        print(f"\nThe median of {len(runs)} runs took {meshes:g} meshes.")
        print(f"Of {len(plain)} runs on plain boxes, steps and L-shapes, {sum(plain)} warned.")
    if COST in results:
        (seconds, megabytes), with_bar = results[COST]
        print(
            f"In 3D, one mesh with its bar took {with_bar[0] / seconds:.2f} times the time and "
            f"{with_bar[1] / megabytes:.2f} times the memory of the plain solve, which took "
            f"{seconds:.1f} s and {megabytes:.0f} MB."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""], help="how the problems' names begin")
    parser.add_argument("--record", type=Path, help="a JSON file that gathers several calls")
    arguments = parser.parse_args()
    record = arguments.record
    results = json.loads(record.read_text()) if record and record.exists() else {}
    print(
        "| run | tolerance | result | reference | bar / error | meshes | unknowns | stopped by "
        f"| CPU s |\n|{'---|' * 9}"
    )
    for name in (name for name in (*RUNS, COST) if name.startswith(tuple(arguments.names))):
        if name == COST:
            results[name] = cost()
        else:
            make, tolerances, options = RUNS[name]
            model, domain, known = make()
            for key, tolerance in tolerances.items():
                label = f"{name}, {key}"
                results[label] = run(
                    label, model, domain, *known[key], tolerance=tolerance, **options
                )
        if record:
            record.write_text(json.dumps(results))
    summarise(results)
