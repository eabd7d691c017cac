"""Guaranteed bounds."""

from itertools import product

import certified
import numpy as np
import pytest
from certified import EDDY, RandomProblem, brinkman, miss
from support import ROWS, WORLD, again_on_ranks, unit, within

import mixedflows as mf
from mixedflows import goals

pytestmark = pytest.mark.filterwarnings("ignore:.*(too large for the drag|swamp the velocity)")


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "degree", "n"), [(2, 0, 16), (2, 1, 16), (2, 2, 16), (3, 0, 6)])
def test_a_smooth_flow(dim, degree, n):
    def ratio(model):
        solution = mf.solve(model.manufactured(EDDY), unit(dim, n), degree=degree)
        return mf.estimate(solution, estimator="guaranteed").total / certified.error(solution, EDDY)

    what = f"Bound over error in {dim}D, k = {degree}"
    within(f"{what}, Stokes flow", ratio(mf.Stokes(viscosity=1)), 1, 1.15)
    within("  K = 1e-2 to 1e-8", [ratio(brinkman(10.0**-e)) for e in (2, 4, 6, 8)], 1, 1.5)


@pytest.mark.parametrize(
    ("dim", "degree"), [pytest.param(2, 1, marks=pytest.mark.parallel), (2, 0), (3, 0)]
)
@pytest.mark.parametrize("kind", ["stokes", "brinkman", "flow", "darcy"])
def test_random_problems(kind, dim, degree):
    """Flow's goals are those of its twin, and its own error has no bound."""
    ratios, misses, count = [], [], 1 if WORLD.size > 1 or dim == 3 else 3
    for seed, closed in product(range(10, 10 + count), (False, True)):
        problem = RandomProblem(seed, dim, kind, closed)
        solution = mf.solve(problem.model, problem.domain, degree=degree + (kind == "flow"))
        ratios += [] if kind == "flow" else [problem.bound_over_error(solution)]
        misses += [miss(mf.bounds(solution, g), exact) for g, exact in problem.goals().values()]
    what = f"Random {kind.capitalize()} problems in {dim}D, k = {solution.degree}"
    within(f"{what}, error over half width of {len(misses)} brackets", max(misses), 0, 1)
    assert min(ratios, default=1) >= 1


@pytest.mark.parametrize(
    ("what", "problem", "goal", "known", "source"),
    [
        (
            "Square duct, flow rate",
            lambda: certified.duct(2),
            goals.flux("right"),
            [certified.duct_flow_rate()] * 2,
            "series",
        ),
        (
            "Block in a channel, drag",
            certified.channel,
            goals.force("body", (1, 0)),
            [32.710766, 32.710807],
            "our second program",
        ),
        (
            "Obstacle, flow rate",
            lambda: certified.obstacle(np.inf),
            goals.flux("right"),
            [1.5885134e-3, 1.5885151e-3],
            "our second program",
        ),
        (
            "Obstacle with K = 1e-4, flow rate",
            lambda: certified.obstacle(1e-4),
            goals.flux("right"),
            [1.712637e-5, 1.712646e-5],
            "our second program",
        ),
    ],
)
def test_a_bracket_of_1e_4(what, problem, goal, known, source):
    model, domain = problem()
    options = {"degree": 4 - domain.dim, "estimator": "guaranteed", "tolerance": 5e-5}
    history = mf.adapt(model, domain, goal=goal, verbose=False, **options)
    lower, upper = history.goal.value + history.goal.error * np.array([-1, 1])
    theirs = " to ".join(dict.fromkeys(f"{end:.8g}" for end in known))
    ROWS.append((what, f"{lower:.7g} to {upper:.7g}", f"{theirs} ({source})"))
    assert upper - lower <= 1e-4 * history.goal.value
    for step in history.steps:
        assert known[0] - step.goal.error <= step.goal.value <= known[1] + step.goal.error


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_more_ranks(ranks):
    again_on_ranks(__file__, ranks)
