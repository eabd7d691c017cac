"""The permeability tensor of a block of dipping layers, for a coarser model to use."""

import argparse
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=12, help="along each side")
parser.add_argument("--spread", type=float, default=0.7, help="of the field, in decades")
parser.add_argument("--degree", type=int, default=0)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

# Layers that rise along x, with noise. Each cell has its principal values kx, ky and kz, in mD.
i, _, k = np.indices([args.cells] * 3) / args.cells
noise = gaussian_filter(np.random.default_rng(0).normal(size=i.shape), sigma=(2, 2, 0.5))
decades = np.sin(2 * np.pi * (3 * k - i)) + 0.5 * noise / noise.std()
values = 100 * 10 ** (args.spread * decades[..., None]) * (1, 1, 0.1)
grid = mf.Grid(values, lower=(0, 0, 0), upper=(30, 30, 10))
block = grid.domain()

# With the pressure -g.x on the whole boundary, the mean velocity is the block's tensor times g.
columns = []
for g in np.eye(3):
    falling = mf.Pressure(lambda x, g=g: -(g[0] * x[0] + g[1] * x[1] + g[2] * x[2]))
    model = mf.Darcy(permeability=grid, boundary={"*": falling})
    solution = mf.solve(model, block, degree=args.degree)
    columns.append(solution.mean("velocity"))

mf.plot(solution, args.output / "darcy_upscaling.png", plane=("y", 14))
if block.comm.rank == 0:
    print("permeability in mD")
    for axis, row in zip("xyz", np.transpose(columns), strict=True):
        print(f"{axis}: " + " ".join(f"{value:9.3f}" for value in row))
