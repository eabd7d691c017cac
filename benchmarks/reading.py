"""Compare the CPU time of reading 2 million cells with that of 200,000."""

import sys
import tempfile
import time
from pathlib import Path

import meshio
import numpy as np

import mixedflows as mf

FORMATS = {
    "Gmsh 2.2 text": (".msh", {"file_format": "gmsh22", "binary": False}),
    "Gmsh 4.1 binary": (".msh", {"file_format": "gmsh"}),
    "XDMF": (".xdmf", {}),
}
LIMIT = 12


def square(n):
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    points = np.indices((n + 1, n + 1, 1)).reshape(3, -1).T / n
    cells = (index[:n, :n].reshape(-1, 1) + np.array([0, 1, n + 2, 0, n + 1, n + 2])).reshape(-1, 3)
    labels = {name: [np.ones(len(cells), int)] for name in ("gmsh:physical", "gmsh:geometrical")}
    return meshio.Mesh(points, [("triangle", cells)], cell_data=labels)


def seconds(path, repeats):
    started = time.process_time()
    for _ in range(repeats):
        mf.read_mesh(path)
    return (time.process_time() - started) / repeats


def compare(folder, ending, options):
    """Time both sizes in turns of equal length, so that a busy machine slows them alike."""
    small, large = Path(folder, f"small{ending}"), Path(folder, f"large{ending}")
    square(316).write(small, **options)
    square(1000).write(large, **options)
    return np.min([(seconds(small, 10), seconds(large, 1)) for _ in range(2)], axis=0)


if __name__ == "__main__":
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for title, (ending, options) in FORMATS.items():
            small, large = compare(folder, ending, options)
            ratios.append(large / small)
            print(f"{title:16} {small:5.2f} s, {large:5.2f} s: ratio {ratios[-1]:.1f}", flush=True)
    sys.exit(int(max(ratios) > LIMIT))
