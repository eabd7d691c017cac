# What mixedflows needs to run: the FEniCS project's own build of DOLFINx, which brings a C compiler.
# scripts/set-up reads the dependencies as plain lines: keep one on each, without spaces.
name: mixedflows
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  # Left to itself, conda may take BLIS with the reference LAPACK: several times slower on small matrices.
  - libblas=*=*openblas
  - h5py>=3.10
  - lz4>=4
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - numpy>=2
  - scipy>=1.13
  - pip
  - setuptools>=77
