"""Grids: the forms in which files hold them, their own meshes, and what other meshes miss."""

import numpy as np
import pytest
from dolfinx import fem
from support import unit, warns

import mixedflows as mf

ENDS = {"left": mf.Pressure(1), "right": mf.Pressure(0), "*": mf.Flux()}
UPWARD = {"bottom": mf.Pressure(1), "top": mf.Pressure(0), "*": mf.Flux()}

LAYERS = np.where(np.arange(20) == 10, 1e-17, 1e-13)[None]
SHALE = mf.Grid(LAYERS, (0, 0), (100, 20))
THROUGH_SHALE = 5 / np.mean(1 / LAYERS)

missing = pytest.mark.filterwarnings("ignore:the mesh does not follow")


def constant_function(domain, value):
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, np.shape(value))))
    function.x.array.reshape(-1, len(value))[:] = value
    return function


@pytest.mark.parametrize(
    ("packed", "tensor"),
    [
        ((2, 5), [[2, 0], [0, 5]]),
        ((2, 3, 4, -1, 0, 0), [[2, -1], [-1, 3]]),
        ((2, 3, 4), np.diag([2, 3, 4])),
        ((2, 3, 4, -1, 0.5, 0), [[2, -1, 0], [-1, 3, 0.5], [0, 0.5, 4]]),
        ((2, 1, 0, 1, 3, 0, 0, 0, 4), [[2, 1, 0], [1, 3, 0], [0, 0, 4]]),
    ],
)
def test_a_tensor_as_files_pack_it(packed, tensor):
    dim = len(tensor)
    domain, slope = unit(dim, 1), (2, 3, 5)[:dim]
    boundary = {"*": mf.Pressure(lambda x: sum(-g * x[i] for i, g in enumerate(slope)))}
    forms = [packed, mf.Grid(np.full((1,) * dim + (len(packed),), packed), [0] * dim, [1] * dim)]
    if dim == 2:
        forms += [
            constant_function(domain, packed),
            (mf.Grid([[packed[0]]], (0, 0), (1, 1)), *packed[1:]),
            lambda x: np.outer(packed, np.ones_like(x[0])),
            {"*": packed},
        ]
    for permeability in forms:
        solution = mf.solve(mf.Darcy(permeability, boundary=boundary), domain)
        assert solution.at("velocity", [0.3] * dim) == pytest.approx(np.dot(tensor, slope))


@pytest.mark.parametrize(
    ("permeability", "message"),
    [
        ((1, -1), "must be positive"),
        ((1, 1, 1), "wrong shape"),
        ((1, 1, 1, 2, 0, 0), "positive definite, as the components xx yy zz xy yz xz"),
        (mf.Grid([[1], [np.nan]], (0, 0), (1, 1)), r"NaN or masked at \(0\.[5-9]"),
    ],
)
def test_bad_permeabilities(permeability, message):
    with pytest.raises(mf.InputError, match=message):
        mf.solve(mf.Darcy(permeability, boundary=ENDS), unit(2, 2))


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_boxes_on_given_lines(dim):
    xs, ys = [-1, 0.1, 0.1001, 7], np.geomspace(1, 100, 4)
    domain = mf.rectangle(xs, ys, diagonal="crossed") if dim == 2 else mf.box(xs, ys, 2)
    assert domain.parts == unit(dim, 1).parts
    assert domain.measure() == pytest.approx(8 * 99)
    assert domain.measure("left") == pytest.approx(99)
    thin = domain.with_region("thin", lambda x: (x[0] > 0.1) & (x[0] < 0.1001))
    assert thin.measure("thin") == pytest.approx(1e-4 * 99)
    with pytest.raises(mf.InputError, match="rising coordinates"):
        mf.rectangle([0, 2, 1], 2)
    with pytest.raises(mf.InputError, match="disagree with the lines along y"):
        mf.rectangle(2, ys, upper=(3, 3))


@pytest.mark.parallel
def test_the_shale_is_exact_on_its_own_mesh():
    solution = mf.solve(mf.Darcy(SHALE, boundary=UPWARD), SHALE.domain())
    assert solution.flux("top") == pytest.approx(THROUGH_SHALE, rel=1e-9, abs=0)
    estimate = mf.estimate(solution)
    assert "raster" not in estimate.terms
    assert estimate.relative < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_segmented_image_is_one_call_from_a_solve(dim):
    """Two channels, a closed pore, and a pocket that opens on a sealed side."""
    rows = ["oooooo", "......", "..o...", "...o..", "......", "oooooo", "......", "...o.."]
    pore = np.array([[c == "o" for c in row] for row in rows]).T
    pore = pore if dim == 2 else pore[:, None]
    image = mf.Grid(np.ma.masked_array(np.full(pore.shape, 3.0), ~pore), [0] * dim, pore.shape)
    with warns("3 of the Grid's 15 cells"):
        domain = image.domain()
    assert domain.measure() == pytest.approx(12)
    assert domain.measure("masked") == pytest.approx(18)
    assert "top" not in domain.parts
    assert mf.solve(mf.Darcy(image, boundary=ENDS), domain).flux("right") == pytest.approx(1)
    assert image.domain(keep="all").measure() == pytest.approx(15)
    assert image.domain(keep=("left", "top")).measure() == pytest.approx(13)
    with pytest.raises(mf.InputError, match="keep must be"):
        image.domain(keep="inlet")


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("other", "boundary"), [(1e-4, UPWARD), (1e4, ENDS)])
def test_a_missed_layer_is_estimated(dim, other, boundary):
    """The flow is off by the mean of 1 / K across a barrier, and of K along a streak."""
    values = np.where(np.arange(20) == 10, other, 1).reshape((1,) * (dim - 1) + (20,))
    with warns("does not follow the Grid of permeability, with its 1 x (1 x )?20 cells"):
        solution = mf.solve(
            mf.Darcy(mf.Grid(values, [0] * dim, [1] * dim), boundary=boundary), unit(dim, 2)
        )
    estimate, factor = mf.estimate(solution), np.mean(values ** np.sign(other - 1))
    assert estimate.terms["raster"] == pytest.approx(estimate.total)
    assert estimate.relative == pytest.approx((factor - 1) ** 0.5, rel=1e-3)
    assert solution.domain.comm.allreduce(np.sum(estimate.indicators**2)) == pytest.approx(
        estimate.total**2
    )


def test_a_mesh_need_follow_only_the_lines_where_values_change():
    """The slanted cells' boxes reach into the block, and coordinates have single precision."""
    values = np.ones((30, 30))
    values[:10, :10] = 1e-6
    third = float(np.float32(1 / 3))
    points = [(0, 0), (third, 0), (1, 0), (0, third), (third, third), (0, 1), (1, 1)]
    domain = mf.from_cells(
        points, [(0, 1, 4), (0, 4, 3), (1, 2, 4), (3, 4, 5), (2, 6, 4), (4, 6, 5)]
    )
    model = mf.Darcy(mf.Grid(values, (0, 0), (1, 1)), source=1, boundary={"*": mf.Pressure()})
    assert "raster" not in mf.estimate(mf.solve(model, domain)).terms


def thin(usual, other):
    """A raster whose one other column no midpoint of 4 x 4 squares lies in."""
    return mf.Grid([[other if i == 30 else usual] for i in range(64)], (0, 0), (1, 1))


CHANNEL = ENDS | {"*": mf.Slip()}


@missing
@pytest.mark.parametrize(
    "model",
    [
        mf.Darcy(thin((1, 1), (1e-6, 1)), boundary=ENDS),
        mf.Darcy(thin(np.eye(2), 1e-6 * np.eye(2)), boundary=ENDS),
        mf.Darcy(thin(1, np.nan), boundary=ENDS),
        mf.Darcy(1, viscosity=thin(1, 1e6), boundary=ENDS),
        mf.Darcy(1, source=thin(0, 64), boundary={"*": mf.Pressure()}),
        mf.Darcy(1, force=(thin(0, 64), 0), boundary=ENDS),
        mf.Darcy(1, boundary=ENDS | {"top": mf.Flux(thin(0, -64))}),
        mf.Flow(viscosity=1, density=0, permeability=thin(np.inf, 1e-9), boundary=ENDS),
        mf.BrinkmanForchheimer(1, thin(1, 1e-9), convection=False, boundary=CHANNEL),
    ],
)
def test_every_model_and_datum_has_the_term(model):
    estimate = mf.estimate(mf.solve(model, unit(2, 4)))
    assert estimate.terms["raster"] > 0.05 * estimate.total / estimate.relative
