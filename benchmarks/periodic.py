"""What periodicity costs, and the permeability of a pore image.

python benchmarks/periodic.py               a periodic solve against the open one
python benchmarks/periodic.py 48 0.5        the tensor of an image of 48^3 voxels, to 50% or better
"""

import resource
import sys
import time
from dataclasses import replace

import numpy as np
from scipy import ndimage

import mixedflows as mf

SIDES = ("left", "right"), ("bottom", "top"), ("front", "back")
REPEATS = 3


def block(dim, n):
    """Make a unit cell round a solid block."""
    image = np.ones([n] * dim, dtype=bool)
    image[(slice(n // 4, 3 * n // 4),) * dim] = False
    return mf.Grid(image, [0] * dim, [1] * dim).domain()


def compare():
    """Drive the same flow by a force in the periodic cell, and by a pressure in the open one."""
    rock = mf.Darcy(permeability=1)
    water = mf.Flow(viscosity=1, density=0)
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(0)}
    for name, model, sealed, dim, n, options in (
        ("Darcy, 2D", rock, mf.Flux(), 2, 160, {"degree": 1}),
        ("Darcy, 3D", rock, mf.Flux(), 3, 20, {}),
        ("HDG, 2D", water, mf.Slip(), 2, 56, {"method": "hdg"}),
        ("HDG, 3D", water, mf.Slip(), 3, 8, {"method": "hdg"}),
        ("Taylor-Hood, 3D", water, mf.Slip(), 3, 16, {"method": "taylor-hood"}),
    ):
        solid = {"masked": model.conditions[0]()}
        opened = replace(model, boundary={**ends, **solid, "*": sealed})
        driven = replace(model, force=tuple(np.eye(dim)[0]))
        times = np.empty((REPEATS, 2))
        for row in times:  # The first round compiles the forms.
            for i, problem in enumerate([opened, driven]):
                domain = block(dim, n)
                start = time.process_time()
                if problem is driven:
                    domain = domain.with_periodic(*SIDES[:dim])
                mf.solve(problem, domain, **options)
                row[i] = time.process_time() - start
        plain, periodic = times.min(axis=0)
        print(
            f"{name:16} {domain.num_cells:7,} cells: open {plain:.2f} s, "
            f"periodic {periodic:.2f} s, ratio {periodic / plain:.2f}",
            flush=True,
        )


def image(n, tolerance):
    """Open a third of a periodic random field, whose pores are about six voxels wide."""
    noise = np.random.default_rng(0).standard_normal([n] * 3)
    field = ndimage.gaussian_filter(noise, 2, mode="wrap")
    pores = field < np.quantile(field, 1 / 3)
    cell = mf.Grid(pores, [0] * 3, [n * 1e-6] * 3).domain(periodic=True)
    tensor = mf.permeability(mf.Flow(viscosity=1e-3, density=0), cell, tolerance, verbose=True)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    if cell.comm.rank == 0:
        print(cell, tensor, sep="\n")
        print(f"{time.process_time():.0f} s of CPU and {usage.ru_maxrss / 1e6:.1f} GB on rank 0")


if __name__ == "__main__":
    if sys.argv[1:]:
        image(int(sys.argv[1]), float(sys.argv[2]))
    else:
        compare()
