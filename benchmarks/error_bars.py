"""How often a goal's bar holds the true error, and by what margin.

The rule for the bar was fixed before these runs. A reference with few digits is taken as exact,
which can only count against the bar.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import mixedflows as mf

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import aquifers
import goal_problems as problems
import round_problems

HDG, LOW = {"method": "hdg"}, {"degree": 1}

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
            {"permeability": 0.1},
            LOW,
        )
        for c in (0.064, 0.216)
    },
    "3D square duct": (problems.duct, {"flux": 1e-2}, LOW),
    "3D L-shape": (problems.l_prism, {"flux": 1e-2}, {}),
    "3D checkerboard 1:9": (problems.columns, {"flux": 5e-2}, {}),
}


def run(label, model, domain, goal, exact, **options):
    """Print one row, and return the bar over the error on each mesh, the returned one last."""
    started = time.process_time()
    history = mf.adapt(model, domain, goal=goal, max_dofs=200_000, verbose=False, **options)
    found = [step.goal for step in history.steps if step.goal is not history.goal]
    margins = [q.error / abs(q.value - exact) for q in (*found, history.goal)]
    print(
        f"| {label} | {options['tolerance']:g} | {history.goal} | {exact:.9g} | {margins[-1]:.3g} "
        f"| {len(margins)} | {history.solution.dofs:,} | {history.stopped_by} "
        f"| {time.process_time() - started:.1f} |",
        flush=True,
    )
    return margins


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(RUNS))
    names = parser.parse_args().problems
    warnings.filterwarnings("ignore", ".*short of its tolerance")  # The table says so.
    print(
        "| run | tolerance | result | reference | bar / error | meshes | unknowns | stopped by "
        f"| CPU s |\n|{'---|' * 9}"
    )
    runs = []
    for name in names:
        make, tolerances, options = RUNS[name]
        model, domain, known = make()
        for key, tolerance in tolerances.items():
            runs.append(
                run(f"{name}, {key}", model, domain, *known[key], tolerance=tolerance, **options)
            )
    for what, margins in ("final", [m[-1] for m in runs]), ("all", np.concatenate(runs)):
        print(
            f"\nOn {what} meshes the bar held {np.sum(np.greater_equal(margins, 1))} times of "
            f"{len(margins)}. Bar over error: least {min(margins):.3g}, "
            f"median {np.median(margins):.3g}."
        )
