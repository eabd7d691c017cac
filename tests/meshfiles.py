"""Small meshes, and writers that put them in other programs' formats."""

import itertools
from dataclasses import dataclass, field, replace

import meshio
import numpy as np
import pytest
from support import WORLD

from mixedflows.domain import geometry
from mixedflows.domain.domain import record_of

GMSH_TYPES = {"vertex": 15, "line": 1, "triangle": 2, "quad": 3, "tetra": 4, "hexahedron": 5}
DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
MEDIT_KEYWORDS = {"line": "Edges", "triangle": "Triangles", "tetra": "Tetrahedra"}


@dataclass(frozen=True)
class Sample:
    """Points, and blocks of (kind, elements, physical labels). Block i is Gmsh's entity i + 1."""

    points: np.ndarray
    blocks: list
    names: dict = field(default_factory=dict)

    @property
    def padded(self):
        return np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))

    def relabelled(self, *labels):
        blocks = [(*block[:2], new) for block, new in zip(self.blocks, labels, strict=True)]
        return replace(self, blocks=blocks)


def sample(dim, n=2, seed=None):
    """The unit square or cube: regions 1 (x < 1/2) and 2, parts 1 (x = 0) and 7 (x = 1/2).

    With a seed, points and cells are shuffled, cells turned at random, and unused points added.
    """
    index = np.arange((n + 1) ** dim).reshape(dim * [n + 1])
    points = np.indices(index.shape).reshape(dim, -1).T / n
    steps = np.array(index.strides) // index.itemsize
    paths = [np.cumsum([0, *order]) for order in itertools.permutations(steps)]
    cells = (index[dim * (slice(n),)].reshape(-1, 1, 1) + paths).reshape(-1, dim + 1)
    on_planes = np.isin(points[:, 0], (0, 0.5))
    facets = geometry.simplex_facets(cells[on_planes[cells].sum(axis=1) >= dim]).reshape(-1, dim)
    facets = np.unique(facets, axis=0)
    if seed is not None:
        random = np.random.default_rng(seed)
        points = np.vstack([points, points[:2], random.random((2, dim))])
        order = random.permutation(len(points))
        points, number = points[order], np.argsort(order)
        cells = random.permuted(random.permutation(number[cells]), axis=1)
        facets = random.permuted(number[facets], axis=1)
    low, x = points[cells, 0].mean(axis=1) < 0.5, points[facets, 0]
    cell, facet = ("triangle", "line") if dim == 2 else ("tetra", "triangle")
    return Sample(
        points,
        [
            (cell, cells[low], (1,)),
            (cell, cells[~low], (2,)),
            (facet, facets[(x == 0).all(axis=1)], (1,)),
            (facet, facets[(x == 0.5).all(axis=1)], (7,)),
        ],
        {(dim, 1): "sand", (dim, 2): "grès à $5", (dim - 1, 1): "inlet", (dim - 1, 7): "<a> & b"},
    )


def groups(domain):
    """The measure and the mean x of each region and part, by dimension and label."""
    found, record = {}, record_of(domain)
    for dim, tags in (domain.dim, record.regions), (domain.dim - 1, record.parts):
        for label in tags.labels:
            mine = np.flatnonzero(tags.mask(label)[: geometry.owned(domain.mesh, dim)])
            corners = geometry.corners(domain.mesh, dim, mine)
            moment = domain.comm.allreduce(geometry.volumes(corners) @ corners[..., 0].mean(axis=1))
            size = domain.measure(label, dim=dim)
            found[dim, label] = pytest.approx((size, moment / size), abs=1e-12)
    return found


def assert_is_sample(domain):
    d = domain.dim
    expected = {(d, 1): (0.5, 0.25), (d, 2): (0.5, 0.75), (d - 1, 1): (1, 0), (d - 1, 7): (1, 0.5)}
    assert groups(domain) == expected
    assert boundary_measure(domain) == pytest.approx(2 * d)


def boundary_measure(domain):
    """It exceeds the true one where cells do not conform."""
    return domain.with_boundary("all", lambda x: True).measure("all")


def put(path, content):
    """Write bytes, or call a writer, on rank 0 while the others wait."""
    WORLD.barrier()
    if WORLD.rank == 0:
        content(path) if callable(content) else path.write_bytes(content)
    WORLD.barrier()
    return path


def table(*columns):
    rows = np.column_stack(columns)
    return ((" ".join(["%.17g"] * rows.shape[1]) + "\n") * len(rows) % tuple(rows.flat)).encode()


def gmsh(mesh, version, binary=False, gap=1, data=None):
    """Nodes are numbered `gap` apart. `data` maps a name to a value for each block."""

    def put(*fields):
        """Rows made of (dtype, columns) pairs."""
        arrays = [np.atleast_2d(np.asarray(columns, dtype)) for dtype, columns in fields]
        if binary:
            return np.hstack([np.ascontiguousarray(a).view(np.uint8) for a in arrays]).tobytes()
        return table(*arrays)

    def section(name, *body):
        return b"$%b\n%b%b$End%b\n" % (name, b"".join(body), b"\n" * binary, name)

    n, nodes = len(mesh.points), gap * np.arange(1, len(mesh.points) + 1)[:, None]
    entities, elements, numbers, count = [[], [], [], []], [], [], 0
    for entity, (kind, rows, labels) in enumerate(mesh.blocks, start=1):
        code, dim, rows = GMSH_TYPES[kind], DIMENSIONS[kind], nodes[np.asarray(rows), 0]
        head = ("i4", entity), ("f8", [0] * (6 if dim else 3)), ("i8", len(labels))
        entities[dim].append(put(*head, ("i4", labels), ("i8", [0] * (dim > 0))))
        numbers.append(count + 1 + np.arange(len(rows))[:, None])
        for label in (labels or [0]) if version == "2.2" else [None]:
            own, count = count + 1 + np.arange(len(rows))[:, None], count + len(rows)
            each = np.ones_like(own)
            if version == "4.1":
                elements.append(put(("i4", [dim, entity, code]), ("i8", len(rows))))
                elements.append(put(("i8", own), ("i8", rows)))
            else:
                head = (each * [code, 1, 2], own) if binary else (own, each * [code, 2])
                elements.append(put(("i4", np.hstack([*head, each * [label, entity], rows]))))

    names = (f'{d} {label} "{name}"\n'.encode() for (d, label), name in mesh.names.items())
    out = [
        section(b"MeshFormat", f"{version} {binary:d} 8\n".encode(), b"\1\0\0\0" * binary),
        section(b"PhysicalNames", b"%d\n" % len(mesh.names), *names),
    ]
    if version == "4.1":
        listed = itertools.chain(*entities)
        out.append(section(b"Entities", put(("i8", list(map(len, entities)))), *listed))
        head = put(("i8", [1, n, gap, gap * n]), ("i4", [2, 1, 0]), ("i8", n))
        out.append(section(b"Nodes", head, put(("i8", nodes)), put(("f8", mesh.padded))))
        head = put(("i8", [len(mesh.blocks), count, 1, count]))
        out.append(section(b"Elements", head, *elements))
    else:
        out.append(section(b"Nodes", b"%d\n" % n, put(("i4", nodes), ("f8", mesh.padded))))
        out.append(section(b"Elements", b"%d\n" % count, *elements))
    for name, values in (data or {}).items():
        given = list(zip(numbers, values, strict=False))[::-1]
        rows = (put(("i4", own), ("f8", np.ones_like(own) * value)) for own, value in given)
        sizes = np.size(values[0]), sum(len(own) for own, _ in given)
        head = b'1\n"%b"\n1\n0.0\n3\n0\n%d\n%d\n' % (name.encode(), *sizes)
        out.append(section(b"ElementData", head, *rows))
    return b"".join(out)


def _labelled(blocks):
    return b"".join(table(rows + 1, np.full(len(rows), label)) for _, rows, (label,) in blocks)


def freefem(mesh):
    sizes = [len(rows) for _, rows, _ in mesh.blocks]
    counts = b"%d %d %d\n" % (len(mesh.points), sum(sizes[:2]), sum(sizes[2:]))
    return counts + table(mesh.points, np.zeros(len(mesh.points))) + _labelled(mesh.blocks)


def medit(mesh):
    n, dim = mesh.points.shape
    out = b"MeshVersionFormatted 1\n# A comment\nDimension\n%d\nVertices %d\n" % (dim, n)
    out += table(mesh.points, np.zeros(n))
    for block in mesh.blocks:
        out += b"\n%b\n%d\n" % (MEDIT_KEYWORDS[block[0]].encode(), len(block[1]))
        out += _labelled([block])
    return out + b"Corners\n1\n1\nEnd\n"


def off(points, faces):
    lines = (" ".join(map(str, [len(face), *face])).encode() + b"\n" for face in faces)
    head = b"OFF\n# A comment\n%d %d 0\n" % (len(points), len(faces))
    return head + table(points, np.zeros(len(points))) + b"".join(lines)


def by_meshio(mesh, array="subdomain", dtype=float, **options):
    """A writer for `put`, with the labels in an array of the given name."""
    cells = [(kind, np.asarray(rows)) for kind, rows, _ in mesh.blocks]
    labels = [np.full(len(rows), label) for _, rows, (label,) in mesh.blocks]
    data = dict.fromkeys(array.split(), labels)
    return lambda path: meshio.Mesh(mesh.padded.astype(dtype), cells, cell_data=data).write(
        path, **options
    )


WRITERS = {
    "text22.msh": lambda mesh: gmsh(mesh, "2.2"),
    "binary22.msh": lambda mesh: gmsh(mesh, "2.2", binary=True, gap=3),
    "text41.msh": lambda mesh: gmsh(mesh, "4.1", gap=10**9),
    "binary41.msh": lambda mesh: gmsh(mesh, "4.1", binary=True),
    "freefem.msh": freefem,
    "medit.mesh": medit,
    "meshio22.msh": lambda mesh: by_meshio(
        mesh, "gmsh:physical gmsh:geometrical", file_format="gmsh22"
    ),
    "binary.meshb": lambda mesh: by_meshio(mesh, "medit:ref"),
    "single.vtu": lambda mesh: by_meshio(mesh, dtype=np.float32),
    "binary.vtk": by_meshio,
    "text.vtu": lambda mesh: by_meshio(mesh, binary=False),
    "free.bdf": lambda mesh: by_meshio(mesh, "nastran:ref", point_format="free"),
    "hdf.xdmf": by_meshio,
    "inline.xdmf": lambda mesh: by_meshio(mesh, data_format="XML"),
}
"""For each file name, what makes the content for `put`."""

ABAQUS = b"""*Heading
 Two layers, moved and turned
** A comment
*Part, name=Bed
*Node
      1,           0.,           0.
      2,           1.,           0.
      3,           3.,           0.
     14,           0.,           1.
     15,           1.,           1.
     16,           3.,           1.
*Element, type=DC2D3, elset=Sand
1, 1, 2, 15
** Another
2, 1, 15, 14
*Element, type=CPE4P
5, 2, 3, 16, 15
*Elset, elset="coarse gravel"
 5,
*Elset, elset=All
sand, "coarse gravel"
*Nset, nset=All, generate
 1, 16, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Bed-1, part=Bed
 10., 0., 0.
 10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
 1, 5.5, 5.25, 0.
*Elset, elset=_Inlet_S3, internal, instance=Bed-1
 2,
*Surface, type=ELEMENT, name=Inlet
_Inlet_S3, S3
*Nset, nset=Top, instance=Bed-1
 14, 15, 16
*End Assembly
*Step
*Node Output
U,
*End Step
"""
"""A rectangle (0, 3) x (0, 1), which its instance puts at (9, 10) x (0, 3)."""

NASTRAN = b"""SOL 101
CEND
BEGIN BULK
$HMNAME PROP                  10"sand" 4
GRID           1              0.      0.      0.
GRID    2       0       1.0000000.0000000.000000
GRID,3,,.3+1,0.,0.
GRID*                 14                              0.         10.0D-1*A
*A                    0.
GRID\t15\t\t100.-2\t1.
GRID*,16,,3.,1.
*,0.
CTRIA3         1      10       1       2      15     30.
ctria3,2,10,1,15,14 $ A comment
CQUAD4         5      20       2       3      16      15     45.      0.+B
+B                           0.1     0.1     0.1     0.1
CROD           6       5       1      14
PSHELL        10       1     0.1
ENDDATA
"""
"""The same rectangle, where it was."""
