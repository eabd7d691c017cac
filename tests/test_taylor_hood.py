"""`Flow` by Taylor-Hood elements: the scheme, its iterative solver, and its fluxes."""

import functools

import flows
import numpy as np
import pytest
import released
import ufl
from flows import ATMOSPHERE, BLOOD, WALL, WATER, between
from support import ROOT, cellular, rate, unit, warns

import mixedflows as mf

solve = functools.partial(mf.solve, method="taylor-hood")
both_solvers = pytest.mark.parametrize(
    "solver", ["direct", pytest.param("iterative", marks=pytest.mark.parallel)]
)
coarse_for_the_speed = pytest.mark.filterwarnings("ignore:the cells are coarse")


@pytest.fixture
def by_taylor_hood(monkeypatch, solver):
    """Have the problems of `flows` solved by this scheme."""
    monkeypatch.setattr(mf, "solve", functools.partial(solve, solver=solver))


def smooth(dim, **coefficients):
    exact = mf.Exact(cellular, lambda x: ufl.cos(ufl.pi * x[0]) * ufl.exp(x[dim - 1]))
    # With a varying viscosity, an outlet's corners make the adjoint singular, and cost L2 an order.
    boundary = WALL if callable(coefficients["viscosity"]) else {"right": mf.Outlet(), **WALL}
    return mf.Flow(**coefficients, boundary=boundary).manufactured(exact), exact


@pytest.mark.parametrize(
    ("dim", "degree", "cells", "coefficients"),
    [
        (2, 2, 8, {"viscosity": 1, "density": 5, "permeability": 0.1, "forchheimer": 2}),
        (
            2,
            3,
            8,
            {"viscosity": lambda x: 1 + x[0], "density": 0, "permeability": np.diag([1, 0.1])},
        ),
        (3, 2, 4, {"viscosity": 1, "density": 0}),
    ],
)
def test_the_rates_are_those_of_theory(dim, degree, cells, coefficients):
    model, exact = smooth(dim, **coefficients)
    solutions = [solve(model, unit(dim, n), degree=degree) for n in (cells, 2 * cells)]
    errors = [mf.errors(solution, exact) for solution in solutions]
    for name, order in ("velocity", degree + 1), ("energy", degree), ("pressure", degree):
        assert rate(*(e[name] for e in errors)) > order - 0.2
    assert 0.5 < mf.estimate(solutions[1]).total / errors[1]["energy"] < 2


@pytest.mark.parallel
@pytest.mark.parametrize("boundary", [WALL, {"right": mf.Outlet(), **WALL}], ids=["closed", "open"])
def test_degree_4_holds_a_quartic_flow(boundary):
    """Its matrices come from tables, and Newton's method needs them right."""
    exact = mf.Exact(lambda x: (1 + x[1] ** 4, x[0] ** 4), lambda x: x[0] ** 2 * x[1])
    model = mf.Flow(viscosity=1, density=5, boundary=boundary).manufactured(exact)
    solution = solve(model, unit(2, 2), degree=4)
    assert mf.errors(solution, exact)["velocity"] < 1e-8
    assert solution.newton_steps <= 6


@both_solvers
@coarse_for_the_speed
@pytest.mark.parametrize("by_pressure", [False, True])
def test_poiseuille_flow_of_water_is_exact(by_taylor_hood, solver, by_pressure):
    """At a given pressure and Re = 1000, Picard's matrix is singular without the inlet's term."""
    error = 1e-8 if solver == "direct" else 2e-4
    assert flows.poiseuille(1000, by_pressure) == pytest.approx((0, 0), abs=error)


@both_solvers
@pytest.mark.parametrize("permeability", [1e-9, 1e-16])
def test_a_plug_under_gravity_and_the_atmosphere(by_taylor_hood, permeability):
    assert abs(flows.plug(permeability, True, gravity=9.81, ambient=ATMOSPHERE)) < 1e-3


@both_solvers
def test_blood_in_a_channel(by_taylor_hood):
    assert flows.blood_channel(BLOOD) == pytest.approx(1.992280e-4, rel=1e-3)


@both_solvers
@pytest.mark.parametrize("force", [(0, -9810), {"*": (0, -9810)}])
def test_water_at_rest_stays_so(solver, force):
    model = mf.Flow(**WATER, force=force, boundary={"top": mf.Pressure(ATMOSPHERE), **WALL})
    solution = solve(model, unit(2, 4), solver=solver)
    assert solution.at("velocity", (0.3, 0.4)) == pytest.approx([0, 0], abs=1e-8)
    assert solution.mean("pressure", "bottom") == pytest.approx(ATMOSPHERE + 9810, rel=1e-10)


def test_gravity_stirs_nothing_in_a_curved_bowl():
    bowl = released.round_duct(2)
    solution = solve(mf.Flow(viscosity=1e-3, density=0, force=(0, -9810)), bowl)
    assert not solution.velocity.x.array.any()
    low, high = solution.at("pressure", [(0.9, 0.2), (0.6, 0.75)])
    assert low - high == pytest.approx(0.55 * 9810, rel=1e-9)


@both_solvers
def test_a_sealed_pore_has_a_level_of_its_own(solver):
    domain = mf.rectangle(6, 2, upper=(3, 1)).with_region("rock", lambda x: abs(x[0] - 1.5) < 0.5)
    domain = domain.without("rock").with_boundary("out", lambda x: x[0] == 1)
    boundary = {"left": mf.Pressure(ATMOSPHERE + 9), "out": mf.Pressure(ATMOSPHERE), **WALL}
    model = mf.Flow(viscosity=1, density=0, force=(3, 0), boundary=boundary)
    solution = solve(model, domain, solver=solver)
    assert solution.flux("out") == pytest.approx(1, rel=1e-5)
    assert solution.at("pressure", (2.9, 0.3)) == pytest.approx(1.2, rel=1e-4)


@both_solvers
def test_flow_rates_resistances_and_slip_lengths(solver):
    """With a slip length b, a gap of 1 passes 1 + 6 b for each 12 of gradient."""
    boundary = {"left": mf.FlowRate(2.5), "right": mf.Resistance(4, ATMOSPHERE), "*": mf.Slip(0.25)}
    model = mf.Flow(viscosity=1, density=0, boundary=boundary)
    solution = solve(model, mf.rectangle(8, 3, upper=(4, 1)), solver=solver)
    assert solution.flux("right") == pytest.approx(2.5, rel=1e-5)
    assert solution.mean("pressure", "right") - ATMOSPHERE == pytest.approx(10, rel=1e-4)
    assert solution.mean("pressure", "left") - ATMOSPHERE == pytest.approx(58, rel=1e-4)
    assert solution.force("top")[0] == pytest.approx(24, rel=1e-4)


def test_slip_on_a_curved_wall_lets_the_fluid_turn_as_a_whole():
    """Without the transposed gradient, the speed there would be 0.8."""
    angles, radii = np.meshgrid(np.linspace(0, 2 * np.pi, 17)[:-1], [1, 1.5, 2], indexing="ij")
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    first = np.array([3 * i + j for i in range(16) for j in range(2)])
    quads = (first[:, None] + [0, 1, 4, 3]) % 48
    ring = mf.from_cells(points, quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3))
    for name, radius in ("shaft", 1), ("rim", 2):
        ring = ring.with_boundary(name, lambda x, r=radius: abs(np.hypot(*x[:2]) - r) < 0.1)
        ring = ring.with_shape(name, mf.sphere((0, 0), radius))
    turning = {"shaft": mf.Velocity(lambda x: (-x[1], x[0])), "rim": mf.Slip()}
    solution = solve(mf.Flow(viscosity=1, density=0, boundary=turning), ring, degree=3)
    assert solution.at("velocity", (1.9, 0)) == pytest.approx([0, 1.9], abs=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_the_flux_through_a_cut_beside_a_block_is_the_outflow(dim):
    domain = mf.rectangle(8, 4, upper=(2, 1)) if dim == 2 else mf.box(4, 2, 2, upper=(2, 1, 1))
    domain = domain.with_region("block", lambda x: (abs(x[0] - 1) < 0.5) & (x[1] < 0.5))
    domain = domain.with_interface("cut", lambda x: x[0] == 0.5)
    permeability = {"block": 1e-16, "*": np.inf}
    model = mf.Flow(viscosity=1, density=0, permeability=permeability, boundary=between(1))
    solution = solve(model, domain)
    assert abs(solution.flux("cut")) == pytest.approx(solution.flux("right"), rel=1e-7)
    assert solution.flux("top") == 0


def test_the_flux_into_a_tight_block_is_not_vouched_for():
    domain = mf.rectangle(8, 4, upper=(2, 1))
    domain = domain.with_region("block", lambda x: (abs(x[0] - 1) < 0.5) & (x[1] < 0.5))
    domain = domain.with_interface("face", lambda x: (x[0] == 0.5) & (x[1] < 0.5))
    permeability = {"block": 1e-16, "*": np.inf}
    model = mf.Flow(viscosity=1, density=0, permeability=permeability, boundary=between(1))
    with warns("face of a tight porous block"):
        solve(model, domain).flux("face")


@coarse_for_the_speed
def test_each_scheme_starts_from_the_other():
    """Botella and Peyret (1998) give the extrema."""
    coarse = mf.solve(flows.cavity(1000), unit(2, 12))
    fine = solve(flows.cavity(1000), unit(2, 20), degree=3, start=coarse)
    assert flows.extrema(fine) == pytest.approx((-0.388570, 0.376945, -0.527077), rel=0.01)
    assert fine.newton_steps < coarse.newton_steps
    again = mf.solve(flows.cavity(1000), unit(2, 12), start=fine)
    assert again.newton_steps < coarse.newton_steps


def test_coarse_cells_in_a_fast_flow_are_reported():
    with warns("cells are coarse for this flow.*is 41"):
        solve(mf.Flow(viscosity=1, density=116, boundary={"*": mf.Velocity((1, 0))}), unit(2, 4))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "bricks", [[(0, 0), (1, 1)], [(0, 0, 0), (1, 1, 0)], [(0, 0, 0), (1, 1, 1)]]
)
def test_a_pinch_is_reported(bricks):
    def solid(x):
        index = np.floor(2 * x[: len(bricks[0])]).T
        return ~(index[:, None] == bricks).all(axis=2).any(axis=1)

    domain = unit(len(bricks[0]), 2).with_region("solid", solid).without("solid")
    with warns("touches itself"):
        solve(mf.Flow(viscosity=1, density=0, boundary=between(1)), domain)


@pytest.mark.parametrize("inlet", [mf.Pressure(12), mf.FlowRate(0.2)])
def test_the_iteration_takes_a_yield_stress(inlet):
    model = mf.Flow(
        viscosity=mf.HerschelBulkley(2, 1, 0.6), density=1, boundary=between(0) | {"left": inlet}
    )
    direct, iterative = (
        solve(model, mf.rectangle(3, 8), solver=solver) for solver in ("direct", "iterative")
    )
    assert iterative.flux("right") == pytest.approx(direct.flux("right"), rel=1e-3)
    assert iterative.mean("pressure") == pytest.approx(direct.mean("pressure"), rel=1e-3)


def duct(n, **options):
    """Stokes flow in a square duct. Its flow rate is 0.0351443 for each unit of gradient."""
    return solve(mf.Flow(viscosity=1, density=0, boundary=between(1)), unit(3, n), **options)


@pytest.mark.parallel
@pytest.mark.parametrize("hypre", [True, False])
def test_the_iterations_do_not_grow_with_the_mesh(hypre, monkeypatch):
    if not hypre:
        monkeypatch.setattr("mixedflows.solvers.amg.has_hypre", lambda: False)
    coarse, fine = (duct(n, solver="iterative") for n in (5, 10))
    assert fine.flux("right") == pytest.approx(0.0351443, rel=1e-3)
    assert fine.linear_iterations <= 1.25 * coarse.linear_iterations <= 50


def test_petsc_options_reach_the_field_split():
    usual = duct(4, solver="iterative")
    inner = {"fieldsplit_velocity_ksp_type": "gmres", "fieldsplit_velocity_ksp_rtol": 1e-8}
    exact = duct(4, solver="iterative", petsc_options={"ksp_type": "fgmres", **inner})
    assert exact.linear_iterations < usual.linear_iterations
    tight = duct(4, solver="iterative", petsc_options={"snes_stol": 1e-10})
    assert tight.flux("right") == pytest.approx(duct(4, solver="direct").flux("right"), rel=1e-9)
    with warns("ksp_rtoll"):
        duct(4, solver="iterative", petsc_options={"ksp_rtoll": 1e-3})


@pytest.mark.parallel
def test_an_iteration_that_stalls_never_returns_as_if_it_had_not():
    hopeless = {"ksp_max_it": 1, "fieldsplit_velocity_pc_type": "none"}
    with pytest.raises(mf.ConvergenceError, match=r"stalled.*solver='direct'"):
        duct(5, solver="iterative", petsc_options=hopeless)
    with warns("falling back to a direct solver"):
        assert duct(5, petsc_options=hopeless).flux("right") == pytest.approx(0.03514, rel=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: duct(1, degree=1), "needs degree 2 or more"),
        (lambda: solve(mf.Stokes(1), unit(2, 1)), "no method 'taylor-hood'"),
        (lambda: duct(2, solver="iterative", petsc_options={"ksp_type": "nonsense"}), "PETSc"),
        (lambda: duct(2, solver="iterative", petsc_options={"snes_stol": "x"}), "must be a number"),
        (lambda: solve(mf.Flow(**WATER, boundary={"*": mf.Outlet()}), unit(2, 1)), "undetermined"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mf.InputError, match=message):
        call()


def test_its_solution_has_guaranteed_bounds():
    solution = solve(mf.Flow(viscosity=1, density=0, boundary=between(12)), unit(2, 3))
    lower, upper = mf.bounds(solution, mf.goals.flux("right"))
    assert lower <= 1 <= upper < 1.01


@pytest.mark.parallel
def test_a_flow_on_curved_cells_is_a_good_start_on_finer_ones():
    ends = {"in": mf.FlowRate(0.1), "out": mf.Pressure(ATMOSPHERE), "wall": mf.Velocity()}
    model = mf.Flow(viscosity=0.01, density=1, boundary=ends)
    bend = released.round_duct(2).refine().refine()
    cold, warm = (solve(model, bend.refine(), start=start) for start in (None, solve(model, bend)))
    assert warm.newton_steps < cold.newton_steps
    assert warm.mean("pressure", "in") == pytest.approx(cold.mean("pressure", "in"), abs=1e-6)


def test_a_failure_in_fast_flow_points_to_the_inlet_whose_profile_is_free():
    ends = {"left": mf.FlowRate(1), "right": mf.Pressure(0), "*": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=50, force=lambda x: (0, 50 * x[0]), boundary=ends)
    hasty = {"method": "taylor-hood", "solver": "iterative", "petsc_options": {"snes_max_it": 1}}
    with pytest.raises(mf.ConvergenceError, match="give the inlet a profile"):
        mf.solve(model, mf.rectangle(4, 4), **hasty)


def test_an_inlet_of_coarse_cells_takes_a_fast_flow():
    """Without upwinding of the tangential velocity there, this flow has no discrete solution."""
    elbow = mf.read_mesh(ROOT / "docs" / "elbow.msh").scaled(1e-3)
    rate = 40e-6 / 60
    ends = {"inlet": mf.FlowRate(rate), "outlet": mf.Pressure(0), "wall": mf.Velocity()}
    water = mf.Flow(viscosity=1e-3, density=1000, boundary=ends)
    with warns("the cells are coarse"):
        solution = mf.solve(water, elbow, method="taylor-hood", solver="factorized")
    poiseuille = 2 * rate / (np.pi * 0.002**2)
    assert solution.at("velocity", (-0.00599, -0.005, 0))[0] == pytest.approx(poiseuille, rel=0.05)
