# What the tests, the checks and the benchmarks need besides environment.yml.
name: mixedflows
channels:
  - conda-forge
  - nodefaults
dependencies:
  - adios2
  - hypothesis
  - ipykernel
  - netcdf4
  - pytest
  - pytest-xdist
  - python-gmsh
  - vtk-base
  # Their verdicts change with their versions, so these are those of the extra "dev".
  - mypy=1.20
  - ruff=0.16
