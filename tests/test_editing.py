"""Domains that are scaled, that lose a region, or that are cut open."""

import pickle

import numpy as np
import pytest
from round_problems import annulus, lifted, shell
from support import WORLD, unit, warns
from test_curved_geometry import bent_box

import mixedflows as mf
from mixedflows.domain.domain import record_of
from mixedflows.runtime.parallel import total

pytestmark = pytest.mark.parallel


def copies(domain, folder):
    """A domain as it is, refined, saved and pickled."""
    domain.write(folder / "copy.xdmf")
    found = [domain, domain.refine(), mf.read_mesh(folder / "copy.xdmf")]
    return found + ([pickle.loads(pickle.dumps(domain))] if WORLD.size == 1 else [])


def layered(dim, folder):
    """The bent box of second order, whose cell data "k" is 2 in "far" (x > 1/2) and else 1."""
    domain = bent_box(folder / "bent.vtu", dim).with_region("far", lambda x: x[0] > 0.5)
    record = record_of(domain)
    record.values["k"] = 1.0 + record.regions.mask("far")
    return domain.with_interface("middle", lambda x: x[0] == 0.5)


def integral_of_k(domain):
    k = domain.cell_data["k"]
    values = k.x.array[k.function_space.dofmap.list[:, 0]]
    far = np.isin(np.arange(len(values)), domain.cells("far") if "far" in domain.regions else [])
    assert (values == 1 + far).all()
    return domain.measure() + (domain.measure("far") if "far" in domain.regions else 0)


@pytest.mark.parametrize("dim", [2, 3])
def test_groups_cell_data_and_curved_cells_are_kept(dim, folder):
    domain = layered(dim, folder)
    middle = domain.measure("middle")
    for copy in copies(domain.scaled(1e-3), folder):
        assert lifted(copy, 2).measure() * 1e3**dim == pytest.approx(7 / 6)
        assert integral_of_k(copy) * 1e3**dim == pytest.approx(1.5 * 9 / 8)
    for copy in copies(domain.without("far"), folder):
        assert copy.regions == []
        assert lifted(copy, 2).measure() == pytest.approx(7 / 12)
        assert integral_of_k(copy) == pytest.approx(9 / 16)
        assert copy.measure("far") == copy.measure("middle") == pytest.approx(middle)
    for copy in copies(domain.cut_along("middle"), folder):
        assert record_of(copy).pieces[0] == 2
        assert lifted(copy, 2).measure() == pytest.approx(7 / 6)
        assert integral_of_k(copy) == pytest.approx(1.5 * 9 / 8)
        assert copy.measure("middle") == pytest.approx(2 * middle)
    assert domain.measure() == pytest.approx(9 / 8)


def test_shapes_are_scaled():
    ball = shell(3, 4, 0.3).scaled(10)
    if WORLD.size == 1:
        ball = pickle.loads(pickle.dumps(ball))
    assert lifted(ball.refine(), 3).measure("solid") == pytest.approx(np.pi * 9 / 2, rel=1e-4)


def test_an_inner_shape_becomes_that_of_the_wall():
    domain = (
        annulus(2)
        .with_region("core", lambda x: np.hypot(x[0], x[1]) < 1.47)
        .with_interface("skin", lambda x: abs(np.hypot(x[0], x[1]) - 1.47) < 0.01)
        .with_shape("skin", mf.sphere((0, 0), 1.5))
    )
    rest = lifted(domain.without("core").refine(), 4)
    assert rest.parts == ["outer", "skin", "core"]
    assert rest.measure("core") == pytest.approx(3 * np.pi)
    assert lifted(domain.cut_along("skin").refine(), 4).measure("skin") == pytest.approx(6 * np.pi)


def test_each_region_leaves_its_own_wall():
    domain = mf.rectangle(4, 1).with_region("left", lambda x: x[0] < 0.25)
    domain = domain.with_region("plug", lambda x: x[0] > 0.75)
    unnamed = mf.Domain(domain.mesh, domain.cell_tags).without((5, 6))
    assert unnamed.parts == ["region 5", "region 6"]
    rest = domain.without(("left", 6))
    assert rest.parts == ["left", "bottom", "top", "plug"]
    assert [rest.measure(part) for part in rest.parts] == pytest.approx([1, 0.5, 0.5, 1])


def test_a_solid():
    """What is left is a channel 4 by 1, whose flow rate is 48 / (12 * 4)."""
    domain = mf.rectangle(4, 2, upper=(4, 2)).with_region("solid", lambda x: x[1] > 1)
    ends = {"left": mf.Pressure(48), "right": mf.Pressure(0), "*": mf.Velocity()}
    with pytest.raises(mf.InputError, match=r"domain.without\(region\)"):
        mf.Flow(viscosity=1, density=0, permeability={"solid": 0, "*": np.inf}, boundary=ends)
    model = mf.Flow(viscosity=1, density=0, boundary=ends | {"top": mf.Velocity()})
    solution = mf.solve(model, domain.without("solid"))
    assert solution.flux("right") == pytest.approx(1)
    assert solution.force("solid")[0] == pytest.approx(24)


def test_a_baffle():
    """Half a period of a screen that is half open. Hasimoto's drop is 8 pi / ln 2."""
    domain = mf.rectangle([-3, -1.5, -0.75, -0.25, 0, 0.25, 0.75, 1.5, 3], [0, 0.25, 0.5])
    domain = domain.with_interface("screen", lambda x: (x[0] == 0) & (x[1] < 0.25))
    ends = {"left": mf.Velocity((1, 0)), "right": mf.Pressure(0), ("bottom", "top"): mf.Slip()}
    with pytest.raises(mf.InputError, match=r"domain.cut_along\('screen'\)"):
        mf.solve(mf.Flow(viscosity=1, density=0, boundary=ends | {"screen": mf.Slip()}), domain)
    model = mf.Flow(viscosity=1, density=0, boundary=ends | {"*": mf.Velocity()})
    with warns(r"'\*' does not cover it.*domain.cut_along\('screen'\)"):
        mf.solve(model, domain)
    drop = mf.goals.mean("pressure", "left")
    found = mf.adapt(model, domain.cut_along("screen"), goal=drop, tolerance=0.01, verbose=False)
    assert abs(found.goal.value - 8 * np.pi / np.log(2)) <= found.goal.error < 0.37


@pytest.mark.parametrize(("depth", "flux"), [(2.5, 2.938436e-5), (5, 2e-5), (7.5, 1.361268e-5)])
def test_a_sheet_pile(depth, flux):
    """The fluxes are those of the conformal map, for a layer without ends."""
    domain = (
        mf.rectangle([-80, -40, -20, -10, -5, 0, 5, 10, 20, 40, 80], np.linspace(-10, 0, 5))
        .with_boundary("pond", lambda x: (x[1] == 0) & (x[0] < 0))
        .with_boundary("pit", lambda x: (x[1] == 0) & (x[0] > 0))
        .with_interface("pile", lambda x: (x[0] == 0) & (x[1] > -depth))
        .cut_along("pile")
    )
    model = mf.Darcy(1e-5, boundary={"pond": mf.Pressure(4), "pit": mf.Pressure(0), "*": mf.Flux()})
    found = mf.adapt(model, domain, goal=mf.goals.flux("pit"), tolerance=0.01, verbose=False).goal
    assert abs(found.value - flux) <= found.error <= 0.0101 * flux


@pytest.mark.parametrize("dim", [2, 3])
def test_the_sides_of_a_cut_meet_at_its_rim_only(dim):
    """The plate is one brick wide, so all its vertices are on its rim."""
    domain = unit(dim, 3).with_interface(
        "plate", lambda x: (abs(x[0] - 1 / 3) < 1e-9) & (abs(x[1:dim] - 0.5) < 1 / 6).all(axis=0)
    )
    cut = domain.cut_along("plate")
    assert cut.measure() == pytest.approx(1)
    assert cut.measure("plate") == pytest.approx(2 / 3 ** (dim - 1))
    assert not total(WORLD, ~record_of(cut).exterior[cut.facets("plate")])
    assert not total(WORLD, record_of(cut).exterior & (record_of(cut).parts.codes == 0))
    # One edge is bisected, and its midpoint is there twice.
    assert cut.mesh.geometry.index_map().size_global == 4**dim + 2


def test_cuts_that_cross_part_four_pieces():
    domain = mf.box(2, 2, 1).with_interface("a", lambda x: x[0] == 0.5)
    domain = domain.with_interface("b", lambda x: x[1] == 0.5)
    for cut in domain.cut_along(("a", "b")), domain.cut_along("a").cut_along("b"):
        assert record_of(cut).pieces[0] == 4
        assert cut.mesh.geometry.index_map().size_global == 4 * 8


def lone_triangle(x):
    return (abs(x.T - np.array([3, 4, 5]) / 9) < 1e-9).all(axis=1)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.scaled(0), "one positive number"),
        (lambda d: d.scaled(np.nan), "one positive number"),
        (lambda d: d.scaled((1, 2, 3)), "one positive number"),
        (lambda d: d.scaled(1e-200), "has no volume"),
        (lambda d: d.without("top"), "unknown region 'top'"),
        (lambda d: d.with_region("all", lambda x: True).without("all"), "no cell is left"),
        (lambda d: d.cut_along("top"), "no inner part"),
        (lambda d: d.cut_along(()), "no inner part"),
        (lambda d: d.cut_along("fin"), "unknown part 'fin'"),
        (lambda d: d.with_interface("chip", lone_triangle).cut_along("chip"), "refine the domain"),
    ],
)
def test_bad_edits(edit, message):
    with pytest.raises(mf.InputError, match=message):
        edit(mf.box(3, 3, 3))
