BIN := .venv/bin
BASE := .venv/ready-base
TOOLS := .venv/ready-tools
QUICK := domain data flow darcy stokes goals tabulated
WHEEL := .venv-wheel/bin
# Where builds of DOLFINx differ most: partitioners, multigrid (the wheel has GAMG only), and files.
ON_WHEEL := partitioning solvers output checkpoints docs

# One thread a process: the ranks and the test workers already fill the cores.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Unlike a venv, a conda environment would see the packages of `pip install --user`.
export PYTHONNOUSERSITE := 1

.NOTPARALLEL:
.PHONY: demo quick test test-wheel lint venv docs reproduce bench

demo: $(BASE)
	$(BIN)/python demos/navier_stokes_cylinder.py
	@echo "The picture is results/navier_stokes_cylinder.png; ParaView opens the .pvd beside it."

quick: $(TOOLS)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(QUICK:%=tests/test_%.py)

test: $(TOOLS)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal --ignore tests/test_mpi.py
	$(BIN)/python -m pytest tests/test_mpi.py

# Not `python -m pytest`, which would import the checkout instead of what pip installed.
test-wheel:
	python=$$(sh scripts/find-python 3.12) && "$$python" -m venv .venv-wheel
	$(WHEEL)/pip install --quiet ".[fenicsx]" adios2 pytest vtk
	MPIEXEC_TIMEOUT=900 $(WHEEL)/mpirun -n 2 $(WHEEL)/pytest -q -p no:cacheprovider -m parallel \
		$(ON_WHEEL:%=tests/test_%.py)

lint: $(TOOLS)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/python scripts/check-layers.py
	$(BIN)/mypy

venv: $(TOOLS)

docs: .venv/ready-docs
	$(BIN)/mkdocs build --strict

reproduce: $(TOOLS)
	$(BIN)/python tests/reproduce.py

bench: .venv/ready-bench
	$(BIN)/python benchmarks/race/run.py
	$(BIN)/python benchmarks/compare.py

$(BASE): environment.yml pyproject.toml
	@sh scripts/set-up environment.yml

$(TOOLS): environment.yml environment-dev.yml pyproject.toml
	@sh scripts/set-up environment.yml environment-dev.yml
	@touch $@

# These two extras come from PyPI.
.venv/ready-docs: $(BASE)
.venv/ready-bench: $(TOOLS)
.venv/ready-docs .venv/ready-bench: .venv/ready-%:
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
