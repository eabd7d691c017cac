"""Given flow rates and resistances, against Poiseuille, Darcy and Kirchhoff."""

import numpy as np
import pytest
from support import unit, warns

import mixedflows as mf

WALLS = {"*": mf.Velocity()}
SEALED = {"*": mf.Flux()}
DROP = mf.goals.mean("pressure", "left") - mf.goals.mean("pressure", "right")


def channel():
    """With viscosity 1, its resistance is 48."""
    return mf.rectangle(8, 2, upper=(4, 1))


def drop(solution):
    return solution.mean("pressure", "left") - solution.mean("pressure", "right")


def within_its_bar(model, domain, goal, exact, tolerance, **options):
    found = mf.adapt(model, domain, goal=goal, tolerance=tolerance, verbose=False, **options).goal
    assert abs(found.value - exact) <= found.error <= tolerance * abs(found.value)


@pytest.mark.parallel
def test_water_at_a_given_rate_through_a_duct():
    """Boussinesq's series gives this rate for 10 Pa in a duct of 200 by 100 by 400 micrometres."""
    ends = {"left": mf.FlowRate(2.858521e-10), "right": mf.Pressure(101_325)}
    water = mf.Flow(viscosity=1e-3, density=0, boundary=ends | WALLS)
    duct = mf.box(1, 2, 2, upper=(400e-6, 200e-6, 100e-6))
    within_its_bar(water, duct, DROP, 10, tolerance=0.02)


def test_a_factorisation_that_is_repeated_with_more_room_is_silent(caplog):
    ends = {"left": mf.FlowRate(1), "right": mf.Pressure(0)}
    model = mf.Flow(viscosity=1, density=0, boundary=ends | WALLS)
    cramped = {"mat_mumps_icntl_14": -90}
    with caplog.at_level("INFO", "mixedflows"):
        solution = mf.solve(model, channel().refine(), method="taylor-hood", petsc_options=cramped)
    assert "ran out of workspace" in caplog.text
    assert drop(solution) == pytest.approx(48)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_a_resistance_in_series_with_a_channel(solver):
    ends = {"left": mf.Pressure(101_325 + 96), "right": mf.Resistance(48, 101_325)}
    model = mf.Flow(viscosity=1, density=0, boundary=ends | WALLS)
    solution = mf.solve(model, channel(), solver=solver)
    assert solution.flux("right") == pytest.approx(1, rel=1e-8)
    assert drop(solution) == pytest.approx(48, rel=1e-8)


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_a_flow_rate_gives_developed_flow_with_inertia(solver):
    ends = {"left": mf.FlowRate(2), "right": mf.Resistance(10, 5)}
    model = mf.Flow(viscosity=1, density=100, boundary=ends | WALLS)
    solution = mf.solve(model, channel(), solver=solver)
    assert solution.at("velocity", (0, 0.25)) == pytest.approx((2.25, 0), abs=2e-6)
    assert solution.mean("pressure", "right") == pytest.approx(25, rel=1e-6)
    assert drop(solution) == pytest.approx(96, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["auto", "direct", "iterative"])
def test_each_of_several_ports_obeys_its_law(solver):
    """Sand in SI units, in 3D. The ports meet at edges."""
    ports = {
        "left": mf.FlowRate(3e-6),
        "front": mf.FlowRate(-1e-6),
        "right": mf.Resistance(2e9, 101_325),
        "top": mf.Resistance(5e8, 101_400),
    }
    model = mf.Darcy(1e-12, viscosity=1e-3, source=1e-6, boundary=ports | SEALED)
    solution = mf.solve(model, unit(3, 3), degree=1, solver=solver)
    assert solution.flux("left") == pytest.approx(-3e-6, rel=1e-9, abs=0)
    assert solution.flux("front") == pytest.approx(1e-6, rel=1e-9, abs=0)
    for part in "right", "top":
        excess = solution.mean("pressure", part) - ports[part].pressure
        assert excess == pytest.approx(ports[part].resistance * solution.flux(part), rel=1e-7)


@pytest.mark.parallel
def test_a_goal_with_ports_converges_as_with_pressures():
    """By conformal duality, the resistance between two opposite corners' half sides is one."""
    domain = unit(2, 4).with_boundary(
        "inlet",
        lambda x: (x[0] < 1e-9) & (x[1] > 0.5 - 1e-9) | (x[1] > 1 - 1e-9) & (x[0] < 0.5 + 1e-9),
    )
    domain = domain.with_boundary(
        "outlet",
        lambda x: (x[0] > 1 - 1e-9) & (x[1] < 0.5 + 1e-9) | (x[1] < 1e-9) & (x[0] > 0.5 - 1e-9),
    )
    for inlet, goal, exact in [
        (mf.FlowRate(2), mf.goals.mean("pressure", "inlet"), 8),
        (mf.Resistance(1, 10), mf.goals.flux("outlet"), 2),
    ]:
        model = mf.Darcy(1, boundary={"inlet": inlet, "outlet": mf.Resistance(3)} | SEALED)
        history = mf.adapt(model, domain, goal=goal, degree=1, tolerance=1e-3, verbose=False)
        assert abs(history.goal.value - exact) <= history.goal.error <= 1e-3 * exact
        assert history.estimate.terms["remainder"] < 1e-6 * history.estimate.total


def test_a_curved_port_with_a_goal_resumes_from_its_checkpoint(folder):
    """A source flow between circles of radii 1 and 2: Thiem's drop, and what a resistance adds."""
    z = np.outer((1, 2), np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
    pairs = [(i, (i + 1) % 12) for i in range(12)]
    cells = [c for i, j in pairs for c in ((i, i + 12, j + 12), (i, j + 12, j))]
    ring = mf.from_cells(np.column_stack([z.real, z.imag]), cells)
    for part, radius in ("bore", 1), ("rim", 2):
        ring = ring.with_boundary(part, lambda x, r=radius: abs(np.hypot(x[0], x[1]) - r) < 0.1)
        ring = ring.with_shape(part, mf.sphere((0, 0), radius))
    model = mf.Darcy(1, boundary={"bore": mf.FlowRate(2 * np.pi), "rim": mf.Resistance(1 / np.pi)})
    options = {"goal": mf.goals.mean("pressure", "bore"), "curved": True, "degree": 1}
    mf.adapt(model, ring, checkpoint=folder, max_steps=2, verbose=False, **options)
    within_its_bar(model, ring, exact=2 + np.log(2), tolerance=1e-5, checkpoint=folder, **options)


@pytest.mark.parametrize(
    ("width", "density", "permeability", "solver"),
    [
        (1e-3, 1000, 1e-12, "auto"),
        (1e-3, 1000, 1e-16, "iterative"),
        (1, 0, 1e-16, "auto"),
        (1, 1000, 1e-16, "auto"),
    ],
)
def test_a_flow_rate_through_a_tight_plug(width, density, permeability, solver):
    """In the wide channel, the viscous stress is below the round-off of one atmosphere."""
    domain = channel().with_region("clay", lambda x: abs(x[0] - 2) < 0.5).scaled(width)
    rate = 1000 * permeability
    ends = {"left": mf.FlowRate(rate), "right": mf.Pressure(101_325), "*": mf.Slip()}
    clay = {"clay": permeability, "*": np.inf}
    model = mf.Flow(viscosity=1e-3, density=density, permeability=clay, boundary=ends)
    solution = mf.solve(model, domain, solver=solver)
    assert solution.flux("right") == pytest.approx(rate, rel=1e-5, abs=0)
    assert drop(solution) == pytest.approx(1, rel=1e-5)


def test_a_fluid_at_rest_between_resistances():
    ends = {"left": mf.Resistance(5, 101_325), "right": mf.Resistance(0, 101_325)}
    solution = mf.solve(mf.Flow(viscosity=1, density=100, boundary=ends | WALLS), channel())
    assert solution.flux("right") == pytest.approx(0, abs=1e-10)
    assert solution.mean("pressure") == pytest.approx(101_325, rel=1e-13)


@pytest.mark.parallel
def test_rates_alone_leave_the_largest_outflow_at_zero_pressure():
    ends = {"left": mf.FlowRate(1), "right": mf.FlowRate(-1)}
    solution = mf.solve(mf.Flow(viscosity=1, density=0, boundary=ends | WALLS), channel())
    assert solution.mean("pressure", "left") == pytest.approx(48)
    rain = mf.Darcy(1, source=0.5, boundary={"right": mf.FlowRate(-2)} | SEALED)
    assert mf.solve(rain, channel(), degree=1).mean("pressure", "left") == pytest.approx(4)


def test_one_port_feeds_separate_channels_at_one_pressure():
    layers = mf.Grid([[1, np.nan, 3]], (0, 0), (1, 3))
    model = mf.Darcy(layers, boundary={"left": mf.FlowRate(8), "right": mf.FlowRate(-8)} | SEALED)
    solution = mf.solve(model, layers.domain(keep="all"), degree=1)
    assert solution.at("pressure", [(0, 0.5), (0, 2.5)]) == pytest.approx((2, 2))


def test_a_flow_rate_with_the_barus_law():
    ends = {"left": mf.FlowRate(0.5), "right": mf.Pressure()} | SEALED
    solution = mf.solve(mf.Darcy(1, barus=1, boundary=ends), unit(2, 2), degree=1)
    assert solution.at("potential", (0, 0.3)) == pytest.approx(0.5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.Resistance(-1), "resistance of Resistance must be .* not negative"),
        (lambda: mf.FlowRate(np.nan), "rate of FlowRate must be a finite number"),
        (lambda: mf.FlowRate(lambda x: x[0]), "rate of FlowRate must be a finite number"),
        (lambda: mf.Velocity(0.01), r"takes a vector.*Flux\(-speed\).*FlowRate"),
        (lambda: mf.Outlet(101_325), r"takes a vector.*Pressure\(p\)"),
        (lambda: mf.Flux((1, 0)), "takes a number.*Velocity"),
        (lambda: mf.Stokes(1, boundary={"*": mf.FlowRate(1)}), "Stokes does not take FlowRate"),
        (
            lambda: mf.Flow(viscosity=1, density=0, boundary={"left": mf.FlowRate(1)} | WALLS),
            "cannot balance: the FlowRate on 'left' brings in 1 and no other",
        ),
        (
            lambda: mf.Darcy(1, source=1, boundary={"left": mf.FlowRate(-3)} | SEALED),
            "cannot balance.* brings in -3, the other data bring 4,",
        ),
        (lambda: mf.Darcy(1, barus=1, boundary={"*": mf.Resistance(1)}), "needs barus=0"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(make(), channel())


def test_the_multiplier_and_bounds_refuse_ports_by_name():
    model = mf.Darcy(1, boundary={"left": mf.FlowRate(1), "right": mf.Pressure()} | SEALED)
    with pytest.raises(mf.InputError, match=r"'multiplier' of Darcy does not take FlowRate"):
        mf.solve(model, channel(), method="multiplier")
    with pytest.raises(mf.InputError, match="FlowRate"):
        mf.estimate(mf.solve(model, channel()), estimator="guaranteed")


def test_a_flux_that_is_meant_as_a_flow_rate_is_pointed_to_it():
    ends = {"left": mf.Flux(1e-5), "right": mf.Pressure(101_325)}
    with warns(r"outward speed.*FlowRate\(1e-05\)"):
        mf.solve(mf.Flow(viscosity=1, density=0, boundary=ends | WALLS), channel())
    named = channel().with_boundary("Inlet", lambda x: x[0] < 1e-9)
    with warns(r"outward speed.*FlowRate\(2\)"):
        mf.solve(mf.Darcy(1, boundary={"Inlet": mf.Flux(2), "*": mf.Pressure()}), named)
