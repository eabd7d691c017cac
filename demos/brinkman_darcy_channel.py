"""A channel of Brinkman flow over a wavy porous bed, which holds balls of low permeability."""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial.distance import cdist

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=2, help="across the channel")
parser.add_argument("--radius", type=float, default=0.05, help="of the balls")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()


def wave(x):
    return 0.05 * np.sin(2 * np.pi * x[0])


n = args.cells
mesh = mf.box(10 * n, n, 4 * n, upper=(2, 0.2, 0.75)).mesh
points = mesh.geometry.x.T
points[2] += wave(points) * (1 - abs(points[2] / 0.375 - 1))
domain = (
    mf.Domain(mesh)
    .with_region("channel", lambda x: x[2] > 0.375 + wave(x))
    .with_boundary("inlet", lambda x: np.isclose(x[0], 0) & (x[2] > 0.375))
    .with_boundary("outlet", lambda x: np.isclose(x[0], 2) & (x[2] > 0.375))
    .with_boundary("seepage", lambda x: np.isclose(x[0], 2) & (x[2] < 0.375))
)

j = np.arange(1, 21)
centres = np.array([0.1 * j - 0.05, 0.05 + 0.1 * (0.755 * j % 1), 0.06 + 0.2 * (0.57 * j % 1)])
bed = fem.Function(fem.functionspace(mesh, ("DG", 0)))
bed.interpolate(lambda x: 0.01 / (8 + 800 * np.sum(cdist(x.T, centres.T) < args.radius, axis=1)))

model = mf.BrinkmanDarcy(
    viscosity=0.01,
    permeability={"channel": 0.01, "*": bed},
    brinkman="channel",
    force=(0.25, 0, -0.1),
    boundary={"inlet": mf.Flux(-1), ("outlet", "seepage"): mf.Pressure(), "*": mf.Flux()},
)
warnings.filterwarnings("ignore", "the force runs along")  # The paper's does.
solution = mf.solve(model, domain, degree=args.degree)

fluxes = {part: solution.flux(part) for part in ("outlet", "seepage", "interface")}
channel = ufl.dx(1, domain=mesh, subdomain_data=domain.cell_tags)
pressure = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(solution.pressure * channel)))
pressure /= domain.measure("channel")
mf.write(solution, args.output / "brinkman_darcy_channel.pvd")
mf.plot(solution, args.output / "brinkman_darcy_channel.png")
if domain.comm.rank == 0:
    for part, flux in fluxes.items():
        print(f"flux through the {part}: {flux:.6f}")
    print(f"mean pressure in the channel: {pressure:.5f}")
