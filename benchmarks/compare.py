"""mixedflows beside a plain DOLFINx script and an NGSolve script, on one core.

Each solves the same discrete problem. The run fails if their velocity errors, or the velocity's
norm where no exact one is known, differ in the first four digits.
"""

import argparse
import importlib.util
import os

from cases import CASES, OUTSIDE
from measure import fastest

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="run only the cases whose names hold one of these")
parser.add_argument("--timeout", type=float, default=120, help="seconds allowed for each solver")
parser.add_argument("--repeats", type=int, default=3, help="the fastest of these counts")
args = parser.parse_args()


def cell(result):
    if result is None:
        return f"over {args.timeout:.0f} s"
    return f"{result['cpu']:.1f} s, {result['megabytes']:.0f} MB"


print("| problem | unknowns | mixedflows | plain DOLFINx | NGSolve | speed-up |")
print("|---|--:|--:|--:|--:|--:|")
for name, case in CASES.items():
    if args.names and not any(part in name for part in args.names):
        continue
    if case.mesh in OUTSIDE and not os.environ.get("MIXEDFLOWS_DATA"):
        continue
    peers = ["plain"]
    covered = case.model in {"darcy", "stokes", "forchheimer"} and (case.mesh, case.degree) == (
        "unit",
        0,
    )
    if covered and importlib.util.find_spec("ngsolve"):
        peers.append("ngsolve_peer")
    runs = [(solver, case, 1) for solver in ("ours", *peers)]
    ours, *results = fastest(runs, args.repeats, args.timeout)
    if ours is None:
        raise SystemExit(f"{name} took over {args.timeout:.0f} s: raise --timeout")
    finished = [result for result in results if result]
    rival = min((result["cpu"] for result in finished), default=args.timeout)
    columns = [*map(cell, results), "-"][:2]
    print(
        f"| {name} | {ours['dofs']:,} | {cell(ours)} | {' | '.join(columns)} "
        f"| {rival / ours['cpu']:.1f} |",
        flush=True,
    )
    for result in finished:
        if abs(result["error"] / ours["error"] - 1) > 1e-4:
            raise SystemExit(f"a peer's error is {result['error']:.6e}, not {ours['error']:.6e}")
