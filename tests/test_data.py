"""Every form of data, and the refusals of bad ones."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import WORLD, unit

import mixedflows as mf
from mixedflows.data.sampler import Sampler
from mixedflows.data.values import Range
from mixedflows.fem import forms, jit

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def domain():
    square = unit(2, 4).with_region("all", lambda x: True).with_region("west", lambda x: x[0] < 0.5)
    return square.with_region("south", lambda x: x[1] < 0.5)


def first_moment(domain, value, rank=0):
    """The integral of x times the sum of a datum's components."""
    expression = Sampler(domain, 2)("it", value, rank)
    summed = sum(expression[i] for i in np.ndindex(expression.ufl_shape)) if rank else expression
    integral = ufl.SpatialCoordinate(domain.mesh)[0] * summed * ufl.dx(degree=4)
    return forms.integrate(domain.mesh, {"it": integral})["it"]


@pytest.mark.parametrize(
    ("value", "rank", "expected"),
    [
        (3, 0, 3 / 2),
        ((1, 2), 1, 3 / 2),
        ({"west": 8, "*": 0}, 0, 1),
        ({"all": 0, "west": 8}, 0, 1),
        ({"west": lambda x: 24 * x[0], "*": 0}, 0, 1),
        ({"west": (8, 8), "*": 0}, 1, 2),
        (lambda x: x[0] ** 2, 0, 1 / 4),
        (lambda x: (x[0] ** 2, 0), 1, 1 / 4),
        ((lambda x: x[0] ** 2, 1), 1, 3 / 4),
        (lambda x: np.square(x[0]) + np.zeros(x.shape[1]), 0, 1 / 4),
        (lambda x: np.vstack([x[0] ** 2, np.zeros_like(x[0])]), 1, 1 / 4),
        (lambda x: np.where(x[0] < 0.5, 8, 0), 0, 1),
        (lambda x: 8 * (x[0] < 0.5), 0, 1),
        (mf.Grid([[8, 8], [0, 0]], (0, 0), (1, 1)), 0, 1),
    ],
)
def test_data_follow_refinement(domain, value, rank, expected):
    assert first_moment(domain.refine(), value, rank) == pytest.approx(expected)


def test_a_function_follows_refinement(domain):
    function = fem.Function(fem.functionspace(domain.mesh, ("P", 2)))
    function.interpolate(lambda x: x[0] ** 2)
    assert [first_moment(d, function) for d in (domain, domain.refine())] == pytest.approx(
        [0.25] * 2
    )
    with pytest.raises(mf.InputError, match="does not reach"):
        first_moment(mf.rectangle(2, 2, upper=(2, 1)), function)


def test_a_numpy_step_inside_cells_stays_positive(domain):
    rough = Sampler(domain, 2)("it", lambda x: np.where(x[0] < 0.4, 1e-6, 1), 0, Range.POSITIVE)
    assert min(WORLD.allgather(rough.x.array.min())) == pytest.approx(1e-6)


def test_a_numpy_boundary_value_keeps_its_jump(domain):
    inflow = mf.Velocity(
        lambda x: (np.where(np.isclose(x[0], 0) & (abs(x[1] - 0.5) < 0.25), 1, 0), 0)
    )
    solution = mf.solve(mf.Stokes(1, boundary={"right": mf.Outlet(), "*": inflow}), domain)
    assert solution.flux("right") == pytest.approx(0.5)


def test_other_numbers_and_finer_meshes_compile_nothing(domain, monkeypatch):
    def run(number, steps):
        lid = mf.Velocity(lambda x: (number * x[0] * (1 - x[0]), 0))
        boundary = {"top": lid, "*": mf.Velocity()}
        model = mf.Stokes({"west": number, "*": 2 * number}, force=(0, number), boundary=boundary)
        mf.adapt(model, domain, max_steps=steps).solution.flux("top")

    names = []
    original = jit.ffcx.codegeneration.jit.get_cached_module
    monkeypatch.setattr(jit, "_modules", {})
    monkeypatch.setattr(
        jit.ffcx.codegeneration.jit,
        "get_cached_module",
        lambda name, *rest: names.append(name) or original(name, *rest),
    )
    run(1.5, 1)
    first = set(names)
    run(1.5, 6)
    run(7, 1)
    assert first
    assert set(names) == first


WALL = mf.Velocity()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"viscosity": 0}, "viscosity must be positive"),
        ({"viscosity": float("nan")}, "viscosity must be positive"),
        ({"viscosity": "1"}, "must be a number"),
        ({"viscosity": {"west": -1, "*": 1}}, "viscosity in region 'west' must be positive"),
        ({"viscosity": lambda x: x[0] - 0.1}, r"viscosity must be positive.* near \(0\.[01]"),
        ({"viscosity": (1, 1)}, "must be a scalar, but is a vector of 2"),
        ({"viscosity": {"east": 1}}, "unknown region 'east'.*'west'"),
        ({"viscosity": {"west": 1}}, "no value for region 'all'"),
        ({"viscosity": {"west": 1, "south": 2, "*": 3}}, "overlap"),
        ({"viscosity": mf.Grid([[1]], (0, 0), (1, 0.5))}, "does not reach"),
        ({"force": 1}, "force has the wrong shape"),
        ({"force": lambda x: (0, 0, 1)}, "vector of 2 components, but is a vector of 3"),
        ({"force": lambda x: (ufl.ln(x[0] - 0.5), 0)}, "force must be finite.* near"),
        ({"force": lambda x: x.nothing}, "fails both on UFL's x"),
        ({"boundary": {"lid": WALL, "*": WALL}}, "unknown part 'lid'.*'left', 'right'"),
        ({"boundary": {("left", "top"): WALL}}, "not covered: no condition on 'right', 'bottom'"),
        ({"boundary": {("left", "top"): WALL, "top": WALL, "*": WALL}}, "covered twice"),
        ({"boundary": {"*": mf.Pressure()}}, "Stokes does not take Pressure"),
        ({"boundary": {"*": mf.Velocity((1, 0, 0))}}, "Velocity on '\\*' has the wrong shape"),
        ({"boundary": {"*": mf.Velocity(lambda x: (ufl.ln(x[0] - 2), 0))}}, "must be finite"),
        ({"boundary": {"*": mf.Outlet()}}, "undetermined"),
        ({"boundary": {("left", "right"): mf.Outlet(), "*": mf.Slip()}}, "undetermined"),
    ],
)
def test_bad_data_name_their_cause(domain, arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(mf.Stokes(**{"viscosity": 1, **arguments}), domain)


def test_a_function_that_fails_on_one_rank_fails_on_all(domain):
    def force(x):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("mine")
        return x[0], 0

    with pytest.raises(mf.InputError, match="mine"):
        mf.solve(mf.Stokes(1, force=force), domain)


def test_a_loose_piece_of_the_domain_is_found():
    points = [(0, 0), (1, 0), (0, 1), (5, 0), (6, 0), (5, 1)]
    two = mf.from_cells(points, [(0, 1, 2), (3, 4, 5)]).refine()
    two = two.with_boundary("open", lambda x: x[0] < 1e-9)
    with pytest.raises(mf.InputError, match=r"undetermined in the piece of the domain at \(5"):
        mf.solve(mf.Stokes(1, boundary={"open": mf.Outlet(), "*": WALL}), two)
