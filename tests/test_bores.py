"""The pressure in a well's bore on cells far larger than it, against Thiem, de Glee and Hantush."""

import numpy as np
import pytest
from aquifers import five_spot, thiem
from scipy.special import k0
from support import warns

import mixedflows as mf

SQUARE = 0.5393526
"""The conformal radius of a square at its centre, over its side."""

EDGES = {("left", "right", "front", "back"): mf.Pressure(0), "*": mf.Flux()}


@pytest.mark.parallel
@pytest.mark.parametrize(("stretch", "degree", "tolerance"), [(1, 0, 2e-3), (3, 1, 1e-3)])
def test_a_plain_solve_gives_thiems_pressure(stretch, degree, tolerance):
    model, domain, known = thiem(stretch)
    goal, drawdown = known["drawdown"]
    solution = mf.solve(model, domain, degree=degree)
    assert solution.at("pressure", (13, -21)) == pytest.approx(-drawdown, rel=tolerance)
    assert solution.value(goal) == pytest.approx(-solution.at("pressure", (13, -21)), rel=1e-12)


def test_recharge_and_a_force_are_added_to_the_cone():
    """The torsion function of a square is 0.0736714 side^2 at its centre."""
    well = mf.Well((1000, 1000), rate=-0.01, radius=0.1)
    level = mf.Pressure(lambda x: 30 + 0.01 * x[0])
    model = mf.Darcy(2e-3, source=1e-8, force=(0.01, 0), wells=[well], boundary={"*": level})
    head = mf.solve(model, mf.rectangle(9, 9, upper=(2000, 2000)), degree=1).at(
        "pressure", (1000, 1000)
    )
    cone = -0.01 / (2 * np.pi * 2e-3) * np.log(SQUARE * 2000 / 0.1)
    assert head == pytest.approx(40 + cone + 0.0736714 * 2000**2 * 1e-8 / 2e-3, abs=2e-3)


def test_the_bore_of_a_leaky_aquifer_is_within_its_bar():
    well = mf.Well((0, 0), rate=-0.01, radius=0.1)
    model = mf.Darcy(2e-3, wells=[well], leakage=mf.Leaky(2e-8))
    domain = mf.rectangle(12, 12, (-3000, -3000), (3000, 3000))
    goal = mf.goals.at("pressure", (0, 0))
    found = mf.adapt(model, domain, goal=goal, tolerance=1e-3, verbose=False).goal
    exact = -0.01 / (2 * np.pi * 2e-3) * k0(0.1 / 1e5**0.5)
    assert abs(found.value - exact) <= found.error <= 1e-3 * abs(exact)


@pytest.mark.parallel
@pytest.mark.parametrize("screen", [(0, 20), (12, 17)])
def test_a_well_in_a_thin_aquifer(screen):
    """Hantush's series gives what a short screen adds. The vertical permeability is a quarter."""
    well = mf.Well([(1000, 1000, z) for z in screen], rate=-0.01, radius=0.15)
    model = mf.Darcy((1e-4, 1e-4, 2.5e-5), wells=[well], boundary=EDGES)
    solution = mf.solve(model, mf.box(8, 8, 1, upper=(2000, 2000, 20)), degree=1)
    n = np.pi * np.arange(1, 3000)
    low, high = np.divide(screen, 20)
    modes = (np.sin(n * high) - np.sin(n * low)) / (n * (high - low))
    short = 2 * np.sum(modes * np.cos(n * 14 / 20) * k0(n * 0.15 / 40))
    exact = -0.01 / (2 * np.pi * 2e-3) * (np.log(SQUARE * 2000 / 0.15) + short)
    assert solution.at("pressure", (1000, 1000, 14)) == pytest.approx(exact, rel=1e-3)


def test_a_goal_in_a_3d_bore_needs_no_cell_as_small_as_it():
    well = mf.Well([(1000, 1000, 0), (1000, 1000, 20)], rate=-0.01, radius=0.15)
    model = mf.Darcy(1e-4, wells=[well], boundary=EDGES)
    aquifer = mf.box(10, 10, 1, upper=(2000, 2000, 20))
    goal = mf.goals.at("pressure", (1000, 1000, 10))
    found = mf.adapt(model, aquifer, goal=goal, tolerance=0.01, max_steps=2, verbose=False).goal
    exact = -0.01 / (2 * np.pi * 2e-3) * np.log(SQUARE * 2000 / 0.15)
    assert abs(found.value - exact) <= found.error <= 0.01 * abs(exact)


@pytest.mark.parallel
def test_a_bore_without_a_ring_round_it_is_warned_of():
    model, domain, _ = five_spot()
    solution = mf.solve(model, domain)
    with warns("bore of Well.* misses the drop within its cell"):
        solution.at("pressure", (0, 0))
    with warns("bore of Well"):
        solution.value(mf.goals.at("pressure", (0, 0)))
