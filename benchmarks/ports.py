"""Time a solve with a FlowRate, and with a Resistance too, over the same solve by pressures."""

import time
import warnings
from functools import partial

import mixedflows as mf

warnings.filterwarnings("ignore", "the cells are coarse")

ATMOSPHERE = 101_325
REPEATS = 3
TAYLOR_HOOD = {"method": "taylor-hood"}

duct = mf.box(15, 3, 3, upper=(0.01, 0.001, 0.001))
water = partial(mf.Flow, viscosity=1e-3)
sand = partial(mf.Darcy, lambda x: 1e-12 * (1 + x[1]), viscosity=1e-3)
fine_duct = mf.box(40, 8, 8, upper=(0.01, 0.001, 0.001))
BOTH = "factorized", "iterative"
FLOWS = {"Stokes": partial(water, density=0), "Navier-Stokes": partial(water, density=1000)}
CASES = {
    "Darcy": (sand, mf.Flux(), mf.box(24, 8, 8, upper=(3, 1, 1)), {"degree": 1}, BOTH),
    **{f"{name}, HDG": (make, mf.Velocity(), duct, {}, BOTH) for name, make in FLOWS.items()},
    **{
        f"{name}, Taylor-Hood": (make, mf.Velocity(), fine_duct, TAYLOR_HOOD, ["iterative"])
        for name, make in FLOWS.items()
    },
}


def timed(model, domain, **options):
    """Return the least time of a few solves, and the solution."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        solution = mf.solve(model, domain, **options)
        times.append(time.process_time() - start)
    return min(times), solution


if __name__ == "__main__":
    print("| flow | solver | FlowRate | and a Resistance |\n|---|---|--:|--:|")
    for name, (make, wall, domain, options, solvers) in CASES.items():
        for solver in solvers:
            run = partial(timed, domain=domain, solver=solver, **options)
            ends = {
                "left": mf.Pressure(ATMOSPHERE + 20),
                "right": mf.Pressure(ATMOSPHERE),
                "*": wall,
            }
            reference, solution = run(make(boundary=ends))
            rate = solution.flux("right")
            ends["left"] = mf.FlowRate(rate)
            one, _ = run(make(boundary=ends))
            ends["right"] = mf.Resistance(20 / rate, ATMOSPHERE - 20)
            two, _ = run(make(boundary=ends))
            print(
                f"| {name} | {solver} | {one / reference:.2f} | {two / reference:.2f} |", flush=True
            )
