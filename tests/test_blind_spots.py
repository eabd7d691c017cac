"""What no residual shows: the bar counts it, or adapt names it and does not claim the tolerance."""

import numpy as np
import pytest
import ufl
from round_problems import annulus, disc, extruded, without_shapes
from support import unit, warns

import mixedflows as mf
from mixedflows import goals

ENDS = {"left": mf.Pressure(1), "right": mf.Pressure(0), "*": mf.Flux()}
OUTFLOW = goals.flux("right")

pytestmark = pytest.mark.filterwarnings("ignore:adapt returns step")
unfollowed = pytest.mark.filterwarnings("ignore:the mesh does not follow")


def adapt(model, domain, goal=OUTFLOW, tolerance=0.01, **options):
    return mf.adapt(model, domain, goal=goal, tolerance=tolerance, verbose=False, **options)


def assert_holds(history, exact, widest=np.inf):
    """The bar holds the error, and is at most some times as wide."""
    error = abs(history.goal.value - exact)
    assert error <= history.goal.error <= widest * error


# Walls.

RADIAL = mf.Darcy(1, boundary={"inner": mf.Pressure(1), "outer": mf.Pressure(0)})
INTO_THE_RING = 2 * np.pi / np.log(2)


def hexagon():
    return without_shapes(disc(1))


@pytest.mark.parallel
def test_a_polygon_is_counted_and_named_part_by_part():
    with warns(r"wall '(inner|outer)'.*no refinement helps.*wall '(inner|outer)'.*'exact'"):
        history = adapt(RADIAL, without_shapes(annulus(1)), goals.flux("outer"))
    assert history.stopped_by == "walls"
    assert_holds(history, INTO_THE_RING)


def test_a_fine_polygon_meets_the_tolerance_with_its_gap_in_the_bar():
    domain = without_shapes(annulus(5)).with_shape("inner", mf.sphere((0, 0), 1))
    history = adapt(RADIAL, domain, goals.flux("outer"))
    assert history.stopped_by == "tolerance"
    assert_holds(history, INTO_THE_RING, widest=3)


@pytest.mark.parametrize(
    ("bore", "rate"),
    [(mf.Flux(-1), 2 * np.pi), (mf.Leaky(1e-3, pressure=1), 2 * np.pi / (1e3 + np.log(2)))],
)
def test_the_area_that_a_polygon_lacks_is_counted(bore, rate):
    model = mf.Darcy(1, boundary={"inner": bore, "outer": mf.Pressure(0)})
    with warns("the wall 'inner'"):
        history = adapt(model, without_shapes(annulus(1)), goals.flux("outer"))
    assert_holds(history, rate, widest=5)


@pytest.mark.parametrize("part", ["rim", "*"])
def test_a_true_hexagon_can_be_declared(part):
    """Its torsion constant is 1.035459 times its side to the fourth, and four times this flow."""
    model = mf.Darcy(1, source=1, boundary={"*": mf.Pressure()})
    with warns("the wall 'rim'"):
        assert adapt(model, hexagon(), goals.mean("pressure")).stopped_by == "walls"
    history = adapt(model, hexagon().with_shape(part, "exact"), goals.mean("pressure"))
    assert history.stopped_by == "tolerance"
    assert_holds(history, 1.035459 / 4 / (1.5 * 3**0.5))


def test_a_faceted_pipe_is_counted():
    angles = 2 * np.pi * np.arange(7) / 7
    plane = np.vstack([[0, 0], np.column_stack([np.cos(angles), np.sin(angles)])])
    domain = mf.from_cells(*extruded(plane, [(0, i, i % 7 + 1) for i in range(1, 8)], [0, 1]))
    domain = domain.with_boundary("in", lambda x: x[2] < 1e-9)
    domain = domain.with_boundary("out", lambda x: x[2] > 1 - 1e-9)
    ends = {"in": mf.Pressure(1), "out": mf.Pressure(0), "*": mf.Flux()}
    with warns("name it by with_boundary.*mf.cylinder"):
        history = adapt(mf.Darcy(1, boundary=ends), domain, goals.flux("out"))
    assert history.stopped_by == "walls"
    assert_holds(history, np.pi, widest=5)


@pytest.mark.filterwarnings("ignore:.*higher order")
def test_arcs_that_meet_at_angles_are_counted(folder):
    """Six parabolas stand for the unit circle, in which the swirl is r (1 - r^2)."""
    rim = np.exp(1j * np.pi * np.arange(12) / 6)
    nodes = np.concatenate([[0], rim, rim[::2] / 2])
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "19"]
    lines += [f"{i + 1} {z.real:.17g} {z.imag:.17g} 0" for i, z in enumerate(nodes)]
    lines += ["$EndNodes", "$Elements", "6"]
    for i in range(6):
        j = (i + 1) % 6
        lines.append(f"{i + 1} 9 0 1 {2 * i + 2} {2 * j + 2} {14 + i} {2 * i + 3} {14 + j}")
    (folder / "disc.msh").write_text("\n".join([*lines, "$EndElements\n"]))
    model = mf.Flow(viscosity=1, density=0, force=lambda x: (-8 * x[1], 8 * x[0]))
    speed = goals.at("velocity", (0.4, 0.3), component=1)
    with warns("meet at angles.*mesh it more finely"):
        history = adapt(model, mf.read_mesh(folder / "disc.msh"), speed, tolerance=1e-3)
    assert history.stopped_by == "walls"
    assert_holds(history, 0.4 * 0.75, widest=5)


# Data that are rough inside cells.


def layered(where):
    return lambda x: where(x[1] < 0.76, 1e-6, 1e-4)


@unfollowed
@pytest.mark.parallel
@pytest.mark.parametrize("where", [np.where, ufl.conditional])
def test_a_contact_inside_cells_is_counted(where):
    history = adapt(
        mf.Darcy(layered(where), boundary=ENDS), unit(2, 2), max_steps=1, tolerance=None
    )
    assert abs(history.goal.value - (0.76e-6 + 0.24e-4)) < history.estimate.terms["raster"]


@unfollowed
@pytest.mark.parametrize("level", [0.02, 0.2, 0.38, 0.47])
@pytest.mark.parametrize("contrast", [2, 10])
def test_a_streak_that_the_flow_cannot_follow_is_counted(level, contrast):
    model = mf.Darcy(lambda x: ufl.conditional(x[1] < level, 1, contrast), boundary=ENDS)
    history = adapt(model, unit(2, 2), max_steps=1, tolerance=None)
    assert_holds(history, level + (1 - level) * contrast)


@pytest.mark.parametrize("where", [np.where, ufl.conditional])
def test_a_contact_on_the_lines_of_the_mesh_costs_nothing(where):
    domain = mf.rectangle(2, [0, 0.76, 1])
    history = adapt(mf.Darcy(layered(where), boundary=ENDS), domain, tolerance=1e-8)
    assert len(history.steps) == 1
    assert history.goal.value == pytest.approx(0.76e-6 + 0.24e-4, rel=1e-9)


@pytest.mark.parametrize(("dim", "cells"), [(2, 2), (2, 100), (3, 2)])
def test_a_barrier_that_no_node_meets_is_warned_of(dim, cells):
    model = mf.Darcy(lambda x: np.where(abs(x[0] - 0.3013) < 2e-4, 1e-6, 1), boundary=ENDS)
    with warns(
        r"function given for permeability, which jumps or has a thin feature.*at \(0\.[1-4]"
    ):
        mf.solve(model, unit(dim, cells))


def test_smooth_data_have_no_such_term():
    ends = ENDS | {"left": mf.Pressure(lambda x: np.cos(np.pi * x[1]))}
    model = mf.Darcy(lambda x: np.exp(x[0]), source=lambda x: ufl.sin(5 * x[1]), boundary=ends)
    for cells in 2, 40:
        assert "raster" not in mf.estimate(mf.solve(model, unit(2, cells))).terms


def test_a_source_that_jumps_is_refined_to_the_tolerance():
    def pond(x):
        return ufl.conditional((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2 < 0.03**2, 1, 0)

    model = mf.Darcy(1, source=pond, boundary={"right": mf.Pressure(), "*": mf.Flux()})
    history = adapt(model, unit(2, 2), tolerance=0.1)
    assert history.stopped_by == "tolerance"
    assert_holds(history, np.pi * 0.03**2)


def test_a_conductance_may_step_inside_a_facet():
    """The aquifer conducts so well that the inflow is the integral of the conductance."""
    bed = mf.Leaky(lambda x: np.where(x[0] > 0.53, 1e-6, 1e-9), pressure=1)
    model = mf.Darcy(1e3, boundary={"right": mf.Pressure(0), "top": bed, "*": mf.Flux()})
    history = adapt(model, unit(2, 2), tolerance=0.02)
    assert history.stopped_by == "tolerance"
    assert_holds(history, 0.47e-6 + 0.53e-9)


@unfollowed
def test_a_screen_inside_the_cells_of_a_viscous_flow_is_counted():
    """Between walls without friction, the flow is that of the screen alone."""
    model = mf.Flow(
        viscosity=1,
        density=0,
        permeability=lambda x: np.where(abs(x[0] - 0.3) < 0.01, 1e-4, 1),
        boundary=ENDS | {"*": mf.Slip()},
    )
    history = adapt(model, unit(2, 2), max_steps=1, tolerance=None)
    assert_holds(history, 1 / (0.02e4 + 0.98))


def test_a_numpy_permeability_may_be_infinite():
    """Between walls without friction, only the porous half resists."""
    model = mf.Flow(
        viscosity=1,
        density=0,
        permeability=lambda x: np.where(x[0] < 0.5, 0.01, np.inf),
        boundary=ENDS | {"*": mf.Slip()},
    )
    assert mf.solve(model, unit(2, 2)).flux("right") == pytest.approx(0.02)


@pytest.mark.parametrize(
    "model",
    [
        mf.Darcy(lambda x: ufl.conditional(x[1] < 0.501, 1, 1.001), boundary=ENDS),
        mf.Darcy(lambda x: ufl.conditional(abs(x[0] - 0.3) < 1e-9, 1e-12, 1), boundary=ENDS),
        mf.Darcy(lambda x: 2 + ufl.tanh(1e3 * (x[0] - 0.3)), boundary=ENDS),
        mf.Darcy(1, source=lambda x: ufl.max_value(x[0] - 0.3, 0), boundary=ENDS),
        mf.Darcy(1, boundary=ENDS | {"top": mf.Flux(lambda x: ufl.sign(x[0] - 0.3))}),
        mf.Stokes(viscosity=1, force=lambda x: (np.where(x[1] < 0.3, 1, 0), 0)),
    ],
)
def test_no_bracket_is_given_for_data_that_are_rough_in_cells(model):
    with pytest.raises(mf.InputError, match="jumps, has a kink or varies too fast inside cells"):
        adapt(model, unit(2, 2), estimator="guaranteed")


def test_a_bracket_takes_branches_that_change_on_facets():
    board = mf.Darcy(
        lambda x: ufl.conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 4, 1), boundary=ENDS
    )
    lower, upper = mf.flux_bounds(mf.solve(board, unit(2, 4)), "right")
    assert 1.5 < lower < 2 < upper < 2.5


@unfollowed
def test_flux_bounds_allow_for_the_fit_of_a_numpy_function():
    model = mf.Darcy(lambda x: 1.1 + np.sin(3 * x[1]), boundary=ENDS)
    lower, upper = mf.flux_bounds(mf.solve(model, unit(2, 2), degree=1), "right")
    assert lower < 1.1 + (1 - np.cos(3)) / 3 < upper < 1.1 * lower


# Corners.


def board(dim, contrast):
    """Four cells, which conduct as the geometric mean."""
    values = np.reshape([[contrast, 1], [1, contrast]], (2, 2, 1)[:dim])
    return mf.Grid(values, [0] * dim, [1] * dim)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "contrast"), [(2, 1e3), (2, 1e8), (3, 1e6)])
def test_bodies_that_touch_at_a_corner_are_counted(dim, contrast):
    with warns("only at a corner.*overlap by a cell"):
        history = adapt(mf.Darcy(board(dim, contrast), boundary=ENDS), unit(dim, 2))
    assert history.stopped_by == "corners"
    error = contrast**0.5 - history.goal.value
    assert error < history.estimate.terms["corners"] < 3 * error


def test_a_body_that_touches_an_open_boundary_at_a_point_is_counted():
    """This is half of the board, cut along its diagonal. By reflection it conducts as the whole."""
    points = [(0, 0), (0.5, 0), (1, 0), (0, 0.5), (0.5, 0.5), (0, 1)]
    domain = mf.from_cells(points, [(0, 1, 4), (0, 4, 3), (1, 2, 4), (3, 4, 5)])
    domain = domain.with_boundary("left", lambda x: x[0] < 1e-9)
    domain = domain.with_boundary("right", lambda x: (x[0] > 0.5) & (x[1] > 0))
    with warns("only at a corner"):
        history = adapt(mf.Darcy(board(2, 1e6), boundary=ENDS), domain)
    assert history.stopped_by == "corners"
    assert history.goal.error > 1e3


def test_the_corner_of_one_body_is_no_contact():
    lens = mf.Grid(np.pad([[1e6]], 1, constant_values=1), (0, 0), (1, 1))
    history = adapt(mf.Darcy(lens, boundary=ENDS), lens.domain())
    assert history.stopped_by == "tolerance"
    assert "corners" not in history.estimate.terms


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_bracket_passes_nothing_where_dead_ends_touch(dim):
    image = np.full((4, 4), np.nan)
    image[:, 0] = image[:2, 2] = image[2:, 3] = 1
    image = image.reshape((4, 4, 1)[:dim])
    domain = mf.Grid(image, [0] * dim, image.shape).domain(keep="all")
    solution = mf.solve(mf.Darcy(1, boundary=ENDS), domain)
    assert mf.flux_bounds(solution, "right") == pytest.approx((0.25, 0.25), rel=1e-6)
    assert mf.bounds(solution, OUTFLOW) == pytest.approx((0.25, 0.25), rel=1e-6)


def test_a_deep_seal_is_not_taken_for_a_jump_of_the_pressure():
    rock = mf.Grid([[1e-12], [1e-21], [1e-12]], (0, 0), (300, 100))
    ends = ENDS | {"left": mf.Pressure(30e6 + 1e3), "right": mf.Pressure(30e6)}
    solution = mf.solve(mf.Darcy(rock, viscosity=1e-3, boundary=ends), rock.domain(), degree=1)
    lower, upper = mf.bounds(solution, OUTFLOW)
    assert lower <= 1e6 / (1e21 + 2e12) <= upper < 1.001 * lower


# Goals that are infinite.

DROP = goals.mean("pressure", "left") - goals.mean("pressure", "right")


def channel(inlet, **walls):
    ends = {"left": inlet, "right": mf.Outlet(), **walls, "*": mf.Velocity()}
    return mf.Flow(viscosity=1, density=0, boundary=ends)


def check(model, domain, goal):
    """Go as far as the first solve."""
    with pytest.raises(mf.InputError, match="above max_dofs"):
        adapt(model, domain, goal, max_dofs=1)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("inlet", "dim", "place"),
    [
        (mf.Velocity((1, 0)), 2, r"\(0, [01]\)"),
        (mf.Flux(-1), 3, r"\(0, "),
        (mf.Velocity(lambda x: (np.where(abs(x[1] - 0.6) < 0.2, 1, 0), 0)), 2, r"\(0, 0.[48]\)"),
    ],
)
def test_a_pressure_drop_from_a_uniform_inlet_is_refused(inlet, dim, place):
    with pytest.raises(mf.InputError, match=f"on 'left' is infinite.*jumps at {place}.*FlowRate"):
        adapt(channel(inlet), unit(dim, 2), DROP, max_dofs=1)


def test_the_shear_on_a_wall_beside_a_uniform_inlet_is_refused():
    with pytest.raises(mf.InputError, match="wall shear stress on 'top' is infinite"):
        adapt(channel(mf.Flux(-1)), unit(2, 2), goals.mean("wall_shear_stress", "top"))


def test_finite_goals_beside_a_jump_are_taken():
    def turbulent(x):
        return (np.minimum(x[1], 1 - x[1]) ** (1 / 7), 0)

    check(channel(mf.Velocity(turbulent)), unit(2, 2), DROP)
    check(channel(mf.Flux(-1)), unit(2, 2), goals.mean("pressure", "right") + OUTFLOW)
    check(channel(mf.Flux(-1), top=mf.Slip(), bottom=mf.Slip()), unit(2, 2), DROP)
    sides = channel(mf.Flux(-1), front=mf.Slip(), back=mf.Slip())
    check(sides, unit(3, 1), goals.mean("pressure", "front"))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_flux_that_ends_at_a_jump_of_the_pressure_is_refused(dim):
    ends = {"left": mf.Pressure(101_326), ("top", "right"): mf.Pressure(101_325), "*": mf.Flux()}
    model = mf.Darcy(1, boundary=ends)
    with pytest.raises(mf.InputError, match=r"through 'left' is infinite.*given pressure jumps"):
        adapt(model, unit(dim, 2), goals.flux("left"), max_dofs=1)
    check(model, unit(dim, 2), OUTFLOW)
    check(model, unit(dim, 2), goals.flux("left") + goals.flux("top"))
