"""A well pumps near a river: the drawdown in its bore, and the share that the river supplies."""

import argparse
from pathlib import Path

import mixedflows as mf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--distance", type=float, default=150, help="from the river, in m")
parser.add_argument("--rate", type=float, default=0.02, help="that is pumped, in m3/s")
parser.add_argument("--tolerance", type=float, default=1e-3)
parser.add_argument("--output", type=Path, default="results")
args = parser.parse_args()

# In plan view the pressure is the head, in m, and the permeability is the transmissivity, in m2/s.
bore = (args.distance, 0)
model = mf.Darcy(
    permeability=5e-3,
    wells=[mf.Well(bore, rate=-args.rate, radius=0.15)],
    boundary={"left": mf.Leaky(conductance=1e-4), "right": mf.Pressure(), "*": mf.Flux()},
)
aquifer = mf.rectangle(10, 10, lower=(0, -500), upper=(1000, 500))
history = mf.adapt(model, aquifer, goal=-mf.goals.at("pressure", bore), tolerance=args.tolerance)

share = -history.solution.flux("left") / args.rate
mf.plot(history, args.output / "darcy_well.png", streamlines=True)
if aquifer.comm.rank == 0:
    print(f"drawdown in the bore: {history.goal} m")
    print(f"share from the river: {share:.4f}")
