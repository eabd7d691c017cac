"""ADIOS2's .bp folders, in the VTX layout that ParaView reads."""

import errno
import os
import re
from pathlib import Path

import dolfinx.io

from mixedflows.output.nodes import LagrangeNodes
from mixedflows.runtime.parallel import from_root, together
from mixedflows.runtime.scratch import staged

NUMBERS_A_NODE = 8
"""More than the mesh takes in a file, in doubles: coordinates, connectivity and identifiers."""

METADATA_BYTES = 2**16
"""More than a rank's metadata take."""


def write_bp(nodes: LagrangeNodes, path: Path) -> None:
    """Write the fields. Collective."""
    comm = nodes.mesh.comm
    fields = [nodes.function(name) for name in nodes.fields]
    payload = comm.allreduce(sum(field.x.array.nbytes for field in fields))
    overhead = comm.allreduce(8 * NUMBERS_A_NODE * nodes.numbers.size + METADATA_BYTES)
    parts = rf"{re.escape(path.name)}/((data|md|mmd)\.\d+|md\.idx|profiling\.json)"
    with staged(comm, path, parts) as scratch:
        from_root(comm, lambda: _require_room(scratch, payload + overhead))
        with together(comm):
            try:
                with dolfinx.io.VTXWriter(comm, scratch, fields) as writer:
                    writer.write(0.0)
            except RuntimeError as error:
                raise OSError(errno.EIO, str(error)) from error
        from_root(comm, lambda: _require_whole(scratch, payload))


def _require_room(path: Path, size: int) -> None:
    """Try the disk first: ADIOS2 would fail on the ranks that write, and leave the rest waiting."""
    with path.open("wb") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    path.unlink()


def _require_whole(path: Path, payload: int) -> None:
    if sum(part.stat().st_size for part in path.glob("data.*")) < payload:
        raise OSError(errno.EIO, "ADIOS2 wrote only a part of the data")
