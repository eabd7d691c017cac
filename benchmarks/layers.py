"""Darcy flow through a layered block of flat bricks, by multigrid.

Each brick is a hundred times wider than it is thick, and holds six tetrahedra. The permeabilities
of the layers span four decades. Along the layers the flux is known, since each carries its own.
"""

import argparse
import resource
import time

import numpy as np

import mixedflows as mf

THICKNESS = 0.01
LAYERS = 11

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--bricks", type=int, default=44, help="along each edge; a multiple of 11")
parser.add_argument("--degree", type=int, default=0)
args = parser.parse_args()
n = args.bricks

permeabilities = 10 ** np.random.default_rng(0).uniform(-16, -12, LAYERS)
rock = mf.Grid(permeabilities[None, None], lower=(0, 0, 0), upper=(1, 1, THICKNESS))
ends = {"left": mf.Pressure(lambda x: 1 + x[1] ** 2), "right": mf.Pressure(0), "*": mf.Flux()}
model = mf.Darcy(permeability=rock, boundary=ends)
block = mf.box(n, n, n, upper=(1, 1, THICKNESS))

started = time.process_time()
solution = mf.solve(model, block, degree=args.degree, solver="iterative")
seconds = time.process_time() - started
gigabytes = block.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
error = solution.flux("right") / (4 / 3 * THICKNESS * permeabilities.mean()) - 1
if block.comm.rank == 0:
    print(
        f"{block.num_cells:,} cells: {solution.linear_iterations} iterations, {seconds:.1f} s, "
        f"{gigabytes:.1f} GB; the flux is off by {abs(error):.0e}"
    )
