from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from support import WORLD, unit, warns

import mixedflows as mf
from mixedflows.domain import geometry

pytestmark = pytest.mark.parallel


def centres(domain):
    cells = np.arange(geometry.owned(domain.mesh, domain.dim))
    return geometry.midpoints(domain.mesh, domain.dim, cells)


def test_sides_are_named_and_measured():
    domain = mf.box(2, 3, 4, lower=(1, 1, 1), upper=(2, 3, 4))
    sides = {"left": 6, "right": 6, "front": 3, "back": 3, "bottom": 2, "top": 2}
    assert {part: domain.measure(part) for part in domain.parts} == pytest.approx(sides)
    assert (domain.measure(), domain.measure(3), domain.num_cells) == pytest.approx((6, 3, 144))


def test_new_groups_overlap_the_old_and_leave_the_original_alone():
    square = mf.rectangle(4, 4)
    low = square.with_boundary("low", lambda x: x[1] < 0.5).with_region("r", lambda x: x[0] < 0.25)
    assert [low.measure(part) for part in ("low", "left", "r")] == pytest.approx([2, 1, 0.25])
    assert "low" not in square.parts


@pytest.mark.parametrize("dim", [2, 3])
def test_ten_local_refinements_keep_tags_ghosts_and_balance(dim):
    domain = (
        unit(dim, 2)
        .with_region("half", lambda x: x[0] < 0.5)
        .with_boundary("low", lambda x: x[1] < 0.5)
        .with_interface("cut", lambda x: np.isclose(x[0], 0.5))
    )
    before = {key: domain.measure(key) for key in domain.regions + domain.parts}
    for step in range(10):
        domain = domain.refine(np.linalg.norm(centres(domain) - (0.5, 0, 0), axis=1) < 0.5**step)
    assert {key: domain.measure(key) for key in before} == pytest.approx(before, rel=1e-12)
    assert (geometry.midpoints(domain.mesh, dim, domain.cells("half"))[:, 0] < 0.5).all()
    assert np.allclose(geometry.midpoints(domain.mesh, dim - 1, domain.facets("cut"))[:, 0], 0.5)
    cells = domain.mesh.topology.index_map(dim)
    assert cells.size_local <= 1.3 * cells.size_global / WORLD.size
    assert (cells.num_ghosts > 0) == (WORLD.size > 1)


def test_refinement_follows_a_curved_part():
    diamond = mf.from_cells(
        [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], [(0, i, i % 4 + 1) for i in range(1, 5)]
    )
    disc = diamond.with_boundary("rim", lambda x: True).with_shape(
        "rim", lambda x: x / np.hypot(*x)
    )
    disc = disc.refine().refine().refine()
    assert disc.measure() == pytest.approx(16 * np.sin(np.pi / 16))  # A regular 32-gon.


def test_a_shape_that_folds_the_mesh_is_refused():
    with warns("lies 0.9 from"):
        domain = mf.rectangle(2, 2).with_shape("top", lambda x: (x[0], x[1] - 0.9))
    with pytest.raises(mf.InputError, match="inside out"):
        domain.refine()


def test_own_mesh_with_one_label_in_two_dimensions():
    mesh = dmesh.create_unit_square(WORLD, 4, 4)
    cells = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.01)
    tags = dmesh.meshtags(mesh, 2, cells, 1), dmesh.meshtags(mesh, 1, facets, 1)
    domain = mf.Domain(mesh, *tags, names={"rock": (2, 1), "inlet": (1, 1)})
    assert [domain.measure("rock"), domain.measure("inlet")] == pytest.approx([0.5, 1])
    assert domain.measure(1, dim=2) == pytest.approx(0.5)
    assert set(domain.cell_tags.indices) >= set(cells)
    with pytest.raises(mf.InputError, match="both a region and a part"):
        domain.measure(1)


def test_a_mesh_without_ghosts_is_refused_in_parallel():
    mesh = dmesh.create_unit_square(WORLD, 4, 4, ghost_mode=dmesh.GhostMode.none)
    if WORLD.size == 1:
        assert mf.Domain(mesh).num_cells == 32
    else:
        with pytest.raises(mf.InputError, match="shared_facet"):
            mf.Domain(mesh)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mf.rectangle(0, 2), "nx must be an integer"),
        (lambda: mf.rectangle(2, 2, upper=(1, 0)), "must be below"),
        (lambda: mf.rectangle(2, 2, diagonal="up"), "unknown diagonal"),
        (lambda: mf.rectangle(2, 2).measure("lid"), "'left', 'right', 'bottom', 'top'"),
        (lambda: mf.rectangle(2, 2).with_region("r", lambda x: x[0] > 2), "would be empty"),
        (lambda: mf.rectangle(2, 2).with_region("r", lambda x: x[0]), "True or False"),
        (lambda: mf.rectangle(2, 2).refine([99] if WORLD.rank == 0 else []), "integers from 0"),
        (lambda: mf.from_cells([(0, 0), (1, 0), (2, 0)], [(0, 1, 2)]), "no volume"),
        (lambda: mf.from_cells([(0, 0), (1, 0), (0, 1)], [(1, 2, 3)]), "numbers from 0 to 2"),
        (
            lambda: mf.Domain(dmesh.create_unit_square(WORLD, 2, 2, dmesh.CellType.quadrilateral)),
            "triangles",
        ),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(mf.InputError, match=message):
        make()


def test_a_predicate_that_fails_on_one_rank_fails_on_all():
    def predicate(x):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("mine")
        return x[0] < 0.5

    with pytest.raises(KeyError, match="mine"):
        mf.rectangle(4, 4).with_region("r", predicate)
    assert WORLD.allreduce(1, op=MPI.SUM) == WORLD.size


def test_a_place_on_a_map_keeps_its_digits():
    assert geometry.describe(np.array([500003.2, 5200010.7, 2 / 3])) == (
        "(500003.2, 5200010.7, 0.666667)"
    )
