"""The table of regions and parts that printing a domain shows."""

from functools import partial

import numpy as np
from dolfinx.mesh import Mesh

from mixedflows.domain import geometry, revolution
from mixedflows.domain.tags import Tags
from mixedflows.runtime.parallel import total

_MEASURES = {1: "length", 2: "area", 3: "volume"}


def summarize(mesh: Mesh, regions: Tags, parts: Tags, axis: int | None) -> str:
    """Describe a mesh, with one line for each of its groups. Collective."""
    d = mesh.topology.dim
    count = mesh.topology.index_map(d).size_global
    volumes = geometry.over_cells(
        mesh, partial(revolution.volumes, axis=axis), geometry.owned(mesh, d)
    )
    facets = np.flatnonzero(parts.codes[: geometry.owned(mesh, d - 1)])
    areas = revolution.volumes(geometry.corners(mesh, d - 1, facets), axis)
    body = d if axis is None else 3
    rows = []
    for tags, dim, codes, sizes in (
        (regions, body, regions.codes[: len(volumes)], volumes),
        (parts, body - 1, parts.codes[facets], areas),
    ):
        by_code = mesh.comm.allreduce(np.bincount(codes, sizes, minlength=len(tags.table)))
        by_label = dict.fromkeys(tags.labels, 0.0)
        for labels, size in zip(tags.table, by_code, strict=True):
            for label in labels:
                by_label[label] += size
        names = {label: repr(name) for name, label in tags.names.items()}
        rows += [
            (f"{tags.noun:6} {label} {names.get(label, '')}".rstrip(), f"{_MEASURES[dim]} {size:g}")
            for label, size in by_label.items()
        ]
    width = max((len(group) for group, _ in rows), default=0)
    kind = "triangles" if d == 2 else "tetrahedra"
    title = f"Domain of {count} {kind}, {_MEASURES[body]} {total(mesh.comm, volumes):g}"
    return "\n".join([title, *(f"  {group:{width}}  {measure}" for group, measure in rows)])
