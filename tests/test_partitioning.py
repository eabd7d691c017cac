"""Any mesh can be divided among any number of ranks, whichever partitioners DOLFINx has."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import mixedflows as mf

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True, params=["as built", "without SCOTCH"])
def partitioners(request, monkeypatch):
    if request.param == "without SCOTCH":
        monkeypatch.setattr(dolfinx, "has_ptscotch", False)


def islands(count, dim):
    """Return unit simplices in a row, of which no two touch."""
    simplex = np.vstack([np.zeros(dim), np.eye(dim)])
    points = np.concatenate([simplex + 2 * i for i in range(count)])
    return points, np.arange(len(points)).reshape(count, dim + 1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [1, 2, 40])
def test_a_mesh_with_no_inner_facet_is_divided_and_refined(dim, count):
    domain = mf.from_cells(*islands(count, dim))
    for each in domain, domain.refine([]), domain.refine():
        assert each.measure() == pytest.approx(count / (2 if dim == 2 else 6))


def test_one_rank_may_start_with_isolated_cells_only():
    points, cells = islands(40, 2)
    strip = [(x, y) for x in range(21) for y in (-2, -1)]
    joined = np.arange(40)[:, None] + np.arange(3) + len(points)
    domain = mf.from_cells(np.vstack([points, strip]), np.vstack([cells, joined]))
    assert domain.measure() == pytest.approx(40)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_small_boxes_are_balanced_and_have_their_ghosts(n):
    for domain in mf.rectangle(n, n), mf.box(n, 1, 1), mf.rectangle(n, 1).refine():
        whole = domain.with_boundary("wall", lambda x: True)
        assert whole.measure("wall") == pytest.approx(2 * domain.dim)
        owned = domain.mesh.topology.index_map(domain.dim).size_local
        assert owned <= 1.5 * domain.num_cells / MPI.COMM_WORLD.size + 1
