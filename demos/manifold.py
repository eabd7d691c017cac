"""A pump feeds water into a manifold with four branches. What is the drop, and how even the split?

Gmsh makes the mesh, in millimetres and of second order.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--size", type=float, default=2.6, help="of the cells, in mm; 0.97 gives 400,000"
)
parser.add_argument("--rate", type=float, default=2e-6, help="of the pump, in m^3/s")
parser.add_argument("--branches", type=int, default=4)
parser.add_argument("--tolerance", type=float, default=0.05)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

HEADER, BRANCH, PITCH, HEIGHT = 24, 12, 30, 52  # Two diameters and two lengths, in mm.
OUTLETS = [f"outlet {number + 1}" for number in range(args.branches)]


def make_mesh(path):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    places = [PITCH * (number + 1) for number in range(args.branches)]
    header = occ.addCylinder(0, 0, 0, places[-1] + PITCH / 2, 0, 0, HEADER / 2)
    branches = [(3, occ.addCylinder(x, 0, 0, 0, HEIGHT, 0, BRANCH / 2)) for x in places]
    [(_, fluid)], _ = occ.fuse([(3, header)], branches)
    occ.synchronize()

    centres = {tag: occ.getCenterOfMass(2, tag) for _, tag in gmsh.model.getEntities(2)}
    inlet = [tag for tag, centre in centres.items() if centre[0] < 1e-6]
    outlets = [tag for tag, centre in centres.items() if centre[1] > HEIGHT - 1e-6]
    outlets.sort(key=lambda tag: centres[tag][0])
    parts = {"inlet": inlet, "outlet": outlets, "wall": sorted({*centres} - {*inlet, *outlets})}
    parts |= {name: [tag] for name, tag in zip(OUTLETS, outlets, strict=True)}
    for name, tags in parts.items():
        gmsh.model.addPhysicalGroup(2, tags, name=name)
    gmsh.model.addPhysicalGroup(3, [fluid], name="water")

    gmsh.option.setNumber("Mesh.MeshSizeMax", args.size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", args.size)
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.option.setNumber("Mesh.HighOrderOptimize", 1)  # Or a few cells fold at the junctions.
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.model.mesh.generate(3)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


if MPI.COMM_WORLD.rank == 0:
    make_mesh(args.output / "manifold.msh")

domain = mf.read_mesh(args.output / "manifold.msh").scaled(1e-3)
ends = {"inlet": mf.FlowRate(args.rate), "outlet": mf.Pressure(0), "wall": mf.Velocity()}
water = mf.Flow(viscosity=1e-3, density=1000, boundary=ends)
drop = mf.goals.mean("pressure", "inlet") - mf.goals.mean("pressure", "outlet")
history = mf.adapt(water, domain, goal=drop, tolerance=args.tolerance, method="taylor-hood")

solution = history.solution
split = [solution.flux(outlet) / args.rate for outlet in OUTLETS]
shear = solution.mean("wall_shear_stress", "wall")
mf.write(solution, args.output / "manifold.pvd")
mf.plot(solution, args.output / "manifold.png", plane=("z", 0))
if domain.comm.rank == 0:
    print(f"pressure drop: {history.goal} Pa")
    print(f"split: {', '.join(f'{part:.1%}' for part in split)}; in all: {sum(split):.4f}")
    print(f"mean wall shear stress: {shear:.3g} Pa")
