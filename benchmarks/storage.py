"""Taylor-Hood's velocity matrix as a Kronecker sum, beside PETSc's two formats of the same.

One iteration of the solver takes a product and a symmetric Gauss-Seidel sweep.
"""

import time

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl

import mixedflows as mf
from mixedflows.fem import jit, spaces
from mixedflows.schemes.taylor_hood.matrix import GaussSeidel, KroneckerSum, assemble
from mixedflows.solution import discretize
from mixedflows.solvers import petsc

REPEATS = 5


def velocity_matrix():
    ends = {"left": mf.Pressure(1), "right": mf.Pressure(0), "*": mf.Velocity()}
    model = mf.Flow(viscosity=1, density=0, boundary=ends)
    scheme = discretize(model, mf.box(28, 28, 28), 2, "taylor-hood")
    terms = scheme.discretization.terms
    vectors = scheme.u.function_space
    scalars = spaces.reshaped(vectors, ())
    diffusion = terms.diffusion(ufl.TrialFunction(scalars), ufl.TestFunction(scalars))
    coupling = terms.coupling(ufl.TrialFunction(vectors), ufl.TestFunction(vectors))
    forms = jit.forms_or_none(scheme.mesh, [diffusion, coupling])
    matrix = KroneckerSum(*forms, scheme.dim)
    assemble(matrix.scalar, forms[0])
    assemble(matrix.coupling, forms[1])
    return matrix


def report(name, size, iteration):
    seconds = []
    for _ in range(REPEATS):
        start = time.process_time()
        iteration()
        seconds.append(time.process_time() - start)
    print(f"| {name} | {size / 1e6:.0f} | {1e3 * min(seconds):.0f} |", flush=True)


def ours(matrix):
    smoother = GaussSeidel(matrix)
    smoother.set_diagonal(matrix.scalar_diagonal())
    right, product = np.ones((2, len(smoother.x)))

    def iteration():
        smoother.smooth(right)
        smoother.multiply(product)

    report("Kronecker sum", sum(array.nbytes for array in matrix.kernel_arguments()), iteration)


def petscs(name, matrix, entries_an_index):
    x, right = matrix.createVecs()
    product = right.duplicate()
    right.set(1)

    def iteration():
        matrix.SOR(right, x, sortype=PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP)
        matrix.mult(x, product)

    report(name, matrix.getInfo()["nz_used"] * (8 + 4 / entries_an_index), iteration)


if __name__ == "__main__":
    print("| format | MB | ms an iteration |\n|---|--:|--:|")
    kronecker = velocity_matrix()
    ours(kronecker)
    plain = kronecker.to_petsc()
    petscs("PETSc's AIJ, without the zeros", plain, 1)
    petscs("PETSc's BAIJ", petsc.block_matrix(MPI.COMM_SELF, petsc.local_rows(plain), 3), 9)
