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
        (mf.Grid(np.ma.masked_less([[8], [0], [-9]], 0), (0, 0), (1.5, 1)), 0, 1),
        (lambda x: np.sum([x[0] ** 2, x[1]]), 0, 1 / 2),
        ({"west": lambda x: np.vectorize(lambda a: 8 if a < 1 else 0)(x[0]), "*": 0}, 0, 1),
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


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "pressure",
    [
        lambda x: np.where(x[0] == 0.7, 5.0, 0.0),
        lambda x: 5.0 * (x[0] == 0.7),
        lambda x: 5 - 5 * np.not_equal(x[0], 0.7),
        lambda x: 1e7 + 5 * np.isin(x[0], [0.7]),
    ],
)
def test_a_comparison_for_equality_is_read_as_numpy_does(dim, pressure):
    block = mf.rectangle(2, 2, upper=(0.7, 1)) if dim == 2 else mf.box(1, 1, 1, upper=(0.7, 1, 1))
    boundary = {("left", "right"): mf.Pressure(pressure), "*": mf.Flux()}
    solution = mf.solve(mf.Darcy(1, boundary=boundary), block)
    assert solution.flux("left") == pytest.approx(5 / 0.7)


def test_plain_arithmetic_stays_symbolic(domain):
    for function in (
        lambda x: abs(x[0] - 0.3) ** 1.5 / (1 + x[1]),
        lambda x: np.dot([1, 2], x),
        lambda x: x[len(x) - 1],
        lambda x: ufl.sin(x[0]) * ufl.exp(x[1]),
    ):
        assert not isinstance(Sampler(domain, 2)("it", function), fem.Function)


def test_no_function_is_called_on_no_points():
    def some(values):
        def function(x):
            assert np.shape(x)[1]
            return values(x)

        return function

    corner = some(lambda x: (x[0] < 0.2) & (x[1] < 0.2))
    square = unit(2, 8).with_region("lens", corner).with_boundary("inlet", corner)
    square = square.with_shape("inlet", some(lambda x: x)).refine()
    tensor = some(lambda x: np.multiply.outer(np.eye(2), 8 + 0 * x[0]))
    found = Sampler(square, 2)("it", {"lens": tensor, "*": 8}, (0, 2), Range.POSITIVE)
    trace = forms.integrate(square.mesh, {"it": ufl.tr(found) * ufl.dx})["it"]
    assert trace == pytest.approx(16)
    mf.from_cells([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]).with_region("r", some(lambda x: True))


def test_data_are_copied():
    regions, vector, raster = {"a": [1, 2]}, np.ones(2), np.ones((1, 1))
    grid = mf.Grid(raster, (0, 0), (1, 1))
    model = mf.Stokes(grid, force=regions, boundary={"*": mf.Velocity(vector)})
    exact = mf.Exact((vector, vector), 0)
    regions["a"][0] = regions["b"] = vector[0] = raster[0] = 7
    assert grid.values == 1
    grid.values[:] = 7
    assert model.force == {"a": [1, 2]}
    assert model.viscosity.values == model.boundary["*"].value[0] == exact.velocity[0][0] == 1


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
MASKED = np.ma.masked_greater([1.0, 9e36], 2)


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
        ({"viscosity": mf.Grid([MASKED], (0, 0), (1, 1))}, r"masked at \(.*, 0\.[5-9]"),
        ({"viscosity": lambda x: MASKED[(x[0] > 0.5).astype(int)]}, "positive.* nan"),
        ({"viscosity": lambda x: x[0] / np.max(x[0])}, "depends on the other points"),
        ({"viscosity": lambda x: 1 + np.linalg.norm(x)}, "need axis=0"),
        ({"force": MASKED}, "force must be finite"),
        ({"force": (0, MASKED[1])}, "force must be finite"),
        ({"boundary": {"*": mf.Velocity(lambda x: (1 if x[0] == 0 else 0, 0))}}, "other values"),
        ({"force": 1}, "force has the wrong shape"),
        ({"force": lambda x: (0, 0, 1)}, "vector of 2 components, but is a vector of 3"),
        ({"force": lambda x: (ufl.ln(x[0] - 0.5), 0)}, "force must be finite.* near"),
        ({"force": lambda x: x.nothing}, "fails both on UFL's x"),
        ({"boundary": {"lid": WALL, "*": WALL}}, "unknown part 'lid'.*'left', 'right'"),
        ({"boundary": {("left", "top"): WALL}}, "not covered: no condition on 'right', 'bottom'"),
        ({"boundary": {("left", "top"): WALL, "top": WALL, "*": WALL}}, "covered twice"),
        ({"boundary": {"*": mf.Flux()}}, "Stokes does not take Flux"),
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
