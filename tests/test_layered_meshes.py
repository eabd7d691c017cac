"""Geological models: layers that are thin, folded or pinch out, and cells that are polyhedra."""

import itertools

import meshio
import numpy as np
import pytest
from meshfiles import Sample, boundary_measure, by_meshio, gmsh, put, sample

import mixedflows as mf
from mixedflows.readers.entry import read_raw
from mixedflows.readers.simplices import to_simplices

pytestmark = pytest.mark.filterwarnings("ignore:.*(were cut|were merged)")

RING = [(0, 0), (1, 0), (1, 1), (0, 1)]


def layers(heights, kind, seed):
    """Cells between surfaces over a lattice of spacing 100, shuffled and turned, and their top."""
    random = np.random.default_rng(seed)
    i, j, _ = np.indices(heights.shape)
    points = np.stack([100.0 * i, 100.0 * j, heights], axis=-1).reshape(-1, 3)
    order = random.permutation(len(points))
    number = np.argsort(order).reshape(heights.shape)
    cells = np.array(
        [
            [number[i + a, j + b, k + c] for c in (0, 1) for a, b in RING]
            for i, j, k in np.ndindex(*np.subtract(heights.shape, 1))
        ]
    )
    top = cells[heights.shape[2] - 2 :: heights.shape[2] - 1, 4:]
    if kind == "wedge":
        cells = cells[:, [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)]].reshape(-1, 6)
        lid = "triangle", top[:, [(0, 1, 2), (0, 2, 3)]].reshape(-1, 3), (2,)
    else:  # In every other hexahedron, the thin direction is the second.
        cells[::2] = cells[::2][:, [0, 1, 5, 4, 3, 2, 6, 7]]
        lid = "quad", top, (2,)
    return Sample(points[order], [(kind, cells, (1,)), lid])


def folds(n=5):
    i, j = np.indices((n, n))
    return 20 * np.sin(i) * np.cos(j)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["hexahedron", "wedge"])
def test_thin_folded_layers_keep_their_volume(folder, kind, seed):
    mesh = layers(folds()[..., None] + np.arange(3), kind, seed)
    domain = mf.read_mesh(put(folder / "a.vtu", by_meshio(mesh)))
    assert domain.measure() == pytest.approx(2 * 400**2)
    assert boundary_measure(domain) == pytest.approx(2 * domain.measure(2) + 2 * 1600)


@pytest.mark.parametrize("scale", [1, 300])
@pytest.mark.parametrize("kind", ["hexahedron", "wedge"])
def test_a_layer_may_pinch_out_at_any_of_its_corners(folder, kind, scale):
    for seed, corners in enumerate(itertools.product((0, 1), repeat=4)):
        thickness = np.pad(np.reshape(corners, (2, 2)), ((0, 2), (0, 2)))
        surfaces = np.stack(np.broadcast_arrays(0, 1, 1 + thickness, 3), axis=-1)
        mesh = layers(folds(4)[..., None] + scale * surfaces, kind, seed)
        path = put(folder / "a.vtu", by_meshio(mesh))
        raw = to_simplices(read_raw(path)[0])
        corners = raw.points[raw.cells]
        volume = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6
        # The warped top and base of thick cells may be cut along different diagonals.
        assert volume == pytest.approx(3 * scale * 300**2, rel=0.02 if scale > 1 else 1e-9)
        faces = np.sort(raw.cells[:, list(itertools.combinations(range(4), 3))]).reshape(-1, 3)
        _, counts = np.unique(faces, axis=0, return_counts=True)
        # Those on the boundary: 18 above, 18 below, 4 for each of 12 edges, and the layer's rim.
        rim = np.concatenate([thickness[0], thickness[:, 0]])
        assert (counts == 1).sum() == 84 + rim @ [1, 2, 2, 1, 1, 2, 2, 1]
        assert "have no thickness" in " ".join(raw.notes)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_region_of_simplices_without_thickness_is_left_out(folder, dim):
    mesh = sample(dim)
    mesh.points[:, 0] = np.minimum(mesh.points[:, 0], 0.5)
    with pytest.warns(UserWarning, match="cells have no thickness, and were left out"):
        domain = mf.read_mesh(put(folder / "a.msh", gmsh(mesh, "4.1")))
    assert domain.regions == ["sand"]
    assert (domain.measure(), boundary_measure(domain)) == pytest.approx((0.5, dim + 1))


def test_a_section_whose_layer_pinches_out(folder):
    points = [(0.0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1), (0, 2)]
    quads = [(0, 1, 4, 3), (1, 2, 5, 4), (3, 4, 4, 6), (4, 5, 5, 4)]
    mesh = meshio.Mesh(points, [("quad", quads)], cell_data={"k": [[1.0, 1, 2, 3]]})
    with pytest.warns(UserWarning, match="1 cells have no thickness"):
        domain = mf.read_mesh(put(folder / "a.xdmf", mesh.write))
    assert sorted(domain.cell_data["k"].x.array) == [1, 1, 1, 1, 2]
