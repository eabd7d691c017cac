"""Rasters as people hold them: maps, unequal layers, reservoir decks and segmented images."""

import pickle

import numpy as np
import pytest
from support import warns

import mixedflows as mf
from mixedflows.data.grid import overlaps

pytestmark = pytest.mark.parallel

ENDS = {"left": mf.Pressure(1), "right": mf.Pressure(0), "*": mf.Flux()}
LAYERS = [1e-4, 1e-8, 5e-4]
TOPS = [20, 18, 17.5, 0]


def flux(permeability, domain, part="right", boundary=ENDS):
    return mf.solve(mf.Darcy(permeability, boundary=boundary), domain).flux(part)


@pytest.mark.parametrize("dim", [2, 3])
def test_unequal_layers(dim):
    lines = [[0, 0.3, 1], [1, 0], TOPS] if dim == 3 else [[0, 0.3, 1], TOPS]
    grid = mf.Grid(np.broadcast_to(LAYERS, [len(x) - 1 for x in lines]), lines=lines)
    grid = pickle.loads(pickle.dumps(grid))
    assert flux(grid, grid.domain()) == pytest.approx(8.950005e-3, rel=1e-9)
    across = {"top": mf.Pressure(1), "bottom": mf.Pressure(0), "*": mf.Flux()}
    resistance = 2 / 1e-4 + 0.5 / 1e-8 + 17.5 / 5e-4
    assert flux(grid, grid.domain().refine(), "bottom", across) * resistance == pytest.approx(1)


def test_a_mesh_that_misses_unequal_layers_has_it_in_its_bar():
    grid = mf.Grid([LAYERS], lines=([0, 1], TOPS))
    model = mf.Darcy(grid, boundary=ENDS)
    domain = mf.rectangle(1, [0, 16, 17.5, 20])
    goal = mf.goals.flux("right")
    with warns("does not follow the Grid"):
        found = mf.adapt(model, domain, goal=goal, max_steps=1, verbose=False)
    assert 1e-5 < abs(found.goal.value - 8.950005e-3) <= found.goal.error
    with pytest.raises(mf.InputError, match="each cell to lie in one cell of a Grid"):
        mf.flux_bounds(found.solution, "right")


def test_a_triangle_meets_the_cells_that_it_covers():
    """Its long side is x + y = 10. Counted in raster cells, it would miss the middle one."""
    grid = mf.Grid(np.arange(9).reshape(3, 3), lines=([0, 1, 9, 10], [10, 9.5, 8, 0]))
    [(_, values, areas)] = overlaps(grid, np.array([[[0.0, 0], [10, 0], [0, 10]]]))
    found = dict(zip(values, areas, strict=True))
    assert found == pytest.approx({0: 0.5, 1: 1.5, 2: 8, 4: 12, 5: 64, 8: 8})


@pytest.mark.parametrize("dim", [2, 3])
def test_the_first_value_lies_at_the_first_corner(dim):
    values = np.ones([2] * dim)
    values[..., 1] = 3
    values[1, ..., 0] = np.nan
    first = np.array([500_000, 4_100_200, 50][:dim])
    last = np.array([500_200, 4_100_000, 30][:dim])
    falling = mf.Grid(values, first, last)
    rising = mf.Grid(np.flip(values, range(1, dim)), *np.sort([first, last], axis=0))
    assert str(falling.domain()) == str(rising.domain())
    assert 2 * falling.domain().measure("top") == pytest.approx(rising.domain().measure("bottom"))
    assert flux(falling, rising.domain()) == pytest.approx(flux(rising, falling.domain()))


@pytest.mark.parametrize("dim", [2, 3])
def test_shale_carries_no_flow(dim):
    grid = mf.Grid(np.broadcast_to([4e-13, 0], [2] * dim), [0] * dim, [1] * dim)
    with pytest.warns(UserWarning, match="zeros, which are taken as 4e-21"):
        assert flux(grid, grid.domain()) / 2e-13 == pytest.approx(1)
    assert grid.values.min() == 0
    with pytest.raises(mf.InputError, match="by NaN in a Grid"):
        mf.Flow(viscosity=1, density=0, permeability=grid)


def test_a_map_on_the_top_of_a_box():
    rain = mf.Grid([[-1, -3], [-2, -2]], lines=([0, 0.25, 1], [1, 0.5, 0]))
    boundary = {"right": mf.Pressure(0), "top": mf.Flux(rain), "*": mf.Flux()}
    domain = mf.box(4, 2, 1).with_boundary("plot", lambda x: (x[2] == 1) & (x[1] > 0.5))
    assert flux(1, domain, "plot", boundary) == pytest.approx(-(0.25 + 2 * 0.75) / 2)
    with pytest.raises(mf.InputError, match="2D Grid on a 3D domain"):
        flux(mf.Grid([[1]], (0, 0), (1, 1)), domain)


@pytest.mark.parametrize("marker", [1e30, np.finfo(np.float32).min, -9999])
def test_a_marker_of_no_data_is_warned_of(marker):
    values = np.array([[1e-12, marker], [np.inf, np.nan]])
    with pytest.warns(UserWarning, match="in 1 of its 4 values. If that stands for no data"):
        mf.Grid(values, (0, 0), (1, 1))
    mf.Grid(np.ma.masked_equal(values, marker), (0, 0), (1, 1))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_solid_of_an_image_is_left_out(dim):
    image = np.broadcast_to([False, True, True, False], [4] * dim)
    corners = [0] * dim, [4] * dim
    assert flux(1, mf.Grid(image, *corners).domain()) == pytest.approx(4 ** (dim - 2) / 2)
    with warns("looks like a segmented image"):
        assert mf.Grid(255 * image, *corners).domain().measure() == pytest.approx(4**dim)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cavity_is_left_out_though_it_is_the_largest_piece(dim):
    image = np.zeros([6] * dim, dtype=bool)
    image[(slice(None), *[0] * (dim - 1))] = True
    image[(slice(1, 5), *[slice(2, 5)] * (dim - 1))] = True
    grid = mf.Grid(image, [0] * dim, [6] * dim)
    with warns("cut off from the rest"):
        assert flux(1, grid.domain()) == pytest.approx(1 / 6)
    with pytest.raises(mf.InputError, match=r"undetermined.*keep="):
        flux(1, grid.domain(keep="all"))


@pytest.mark.parametrize("dim", [2, 3])
def test_pores_may_miss_a_side(dim, folder):
    """A slit, and then a dead end. Neither reaches the bottom or the top."""
    image = np.zeros([3] * dim, dtype=bool)
    image[..., 1] = True
    slit = mf.Grid(image, [0] * dim, [3] * dim).domain()
    image[2] = False
    mf.Grid(image, [0] * dim, [3] * dim).domain().refine().write(folder / "end.xdmf")
    sides = ENDS | {("bottom", "top"): mf.Flux()}
    assert "top" not in slit.parts
    assert flux(1, slit, boundary=sides) == pytest.approx(3 ** (dim - 2) / 3)
    with warns("no cell of the domain reaches 'right', so its Pressure has no effect"):
        solution = mf.solve(mf.Darcy(1, boundary=sides), mf.read_mesh(folder / "end.xdmf"))
    assert [solution.flux("left"), solution.flux("right")] == pytest.approx([0, 0])
    with pytest.raises(mf.InputError, match="no cell of the domain reaches 'right'"):
        solution.mean("pressure", "right")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either its corners"),
        ({"lower": (0, 0)}, "either its corners"),
        ({"lower": (0, 0), "upper": (1, 1), "lines": ([0, 1], [0, 1, 2])}, "either its corners"),
        ({"lower": (0, 0), "upper": (1, 0)}, "differ along every axis"),
        ({"lines": 3}, "2 or 3 lists"),
        ({"lines": [[0, 1]] * 3}, "2 or 3 lists"),
        ({"lines": ([0, 1], [2, 0.5])}, "needs a list of 3 lines"),
        ({"lines": ([0, 1], [2, 0.5, 17.5])}, "not the widths"),
        ({"lines": ([0, np.inf], [0, 1, 2])}, "must be finite"),
    ],
)
def test_bad_grids(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Grid([[1, 2]], **options)
