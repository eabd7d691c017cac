"""The time to a given accuracy: mixedflows beside NGSolve and a DOLFINx script, on one core.

Each racer tries several degrees and meshes, and its fastest run that meets a target counts. The
clock runs from a straight mesh with named parts to the number, with all forms compiled.
"""

import argparse
import importlib
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from problems import RACES

RACERS = {"mixedflows": "by_mixedflows", "NGSolve": "by_ngsolve", "DOLFINx": "by_dolfinx"}

PATIENCE = 1
"""An entry is repeated, four times at most, until the repeats have taken so many seconds.

So each runs twice at least: the first run in a process also loads modules and builds elements.
"""

FINALS = 3
"""The racers' best entries then run so many times more, in turns, as the machine's speed drifts."""


def meshes(racer, race, folder):
    return [entry[1] for entry in importlib.import_module(racer).ENTRIES.get(race, ())]


def store(wanted, folder):
    for mesh in wanted:
        importlib.import_module("by_ngsolve").store(mesh, folder)


def timings(racer, race, folder, entries=None):
    """Return each entry that succeeds, its error, and its least CPU time."""
    module, found = importlib.import_module(racer), []
    for degree, mesh, *more in module.ENTRIES.get(race, ()) if entries is None else entries:
        seconds = []
        try:
            while len(seconds) < 5 and sum(seconds[1:]) < PATIENCE:
                prepared, before = module.prepare(mesh, folder), _compiler_seconds()
                start = time.process_time()
                value = module.RUN[mesh[0]](prepared, degree, *more)
                seconds += [time.process_time() - start] * (_compiler_seconds() == before)
        except RuntimeError:  # Newton's method fails on some coarse meshes.
            continue
        found.append(((degree, mesh, *more), abs(value / RACES[race].value - 1), min(seconds)))
    return found


def _compiler_seconds():
    return os.times().children_user


def apart(function, *arguments):
    """Call one of the functions above in a process of its own: the racers' libraries clash."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    call = f"import json, run; print(json.dumps(run.{function.__name__}(*{arguments!r})))"
    output = subprocess.check_output(
        [sys.executable, "-c", call], cwd=Path(__file__).parent, env=os.environ | threads
    )
    return json.loads(output.splitlines()[-1])


def winner(runs, target):
    """Return the time and the entry of the fastest run that meets a target."""
    return min(((s, entry) for entry, error, s in runs if error <= target), default=(math.inf, ()))


def run_race(race, folder):
    wanted = {tuple(m) for r in RACERS.values() for m in apart(meshes, r, race, folder)}
    apart(store, wanted, folder)
    results = {name: apart(timings, racer, race, folder) for name, racer in RACERS.items()}
    for _ in range(FINALS):
        for name, runs in results.items():
            best = [winner(runs, target)[1] for target in RACES[race].targets]
            entries = [entry for i, entry in enumerate(best) if entry and entry not in best[:i]]
            runs += apart(timings, RACERS[name], race, folder, entries)
    return results


def print_rows(race, results):
    for target in RACES[race].targets:
        best = [winner(runs, target) for runs in results.values()]
        cells = [f"{s:.2g} s, degree {entry[0]}" if entry else "" for s, entry in best]
        ratio = best[0][0] / min(s for s, _ in best[1:])
        print(f"| {race} | {target:.0e} | {' | '.join(cells)} | {ratio:.2f} |", flush=True)


def plot(results, path):
    """Draw, for each racer, the least error that it had reached after each time."""
    figure = importlib.import_module("matplotlib.figure").Figure((10, 6), layout="constrained")
    for number, (race, by_racer) in enumerate(results.items(), 1):
        axes = figure.add_subplot(2, 3, number, xscale="log", yscale="log", title=race)
        for colour, (racer, runs) in enumerate(by_racer.items()):
            front = []
            for seconds, error in sorted((s, error) for _, error, s in runs):
                front += [(seconds, error)] * (not front or error < front[-1][1])
            if front:
                axes.plot(*zip(*front, strict=True), "o-", ms=3, color=f"C{colour}", label=racer)
        axes.xaxis.set_minor_formatter("")
    figure.axes[0].legend()
    figure.supxlabel("CPU seconds")
    figure.supylabel("relative error")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", default=list(RACES), help="default: all")
    parser.add_argument("--all", action="store_true", help="list every entry too")
    parser.add_argument("--output", type=Path, default="results")
    args = parser.parse_args()

    print(f"| problem | error | {' | '.join(RACERS)} | ours over the faster peer |")
    print(f"|---|{'--:|' * 5}")
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for race in args.races:
            results[race] = run_race(race, folder)
            print_rows(race, results[race])
            for racer, runs in results[race].items() if args.all else ():
                for entry, error, seconds in runs:
                    print(f"{racer} {entry}: {error:.1e} in {seconds:.3f} s", file=sys.stderr)
    plot(results, args.output / "race.png")
