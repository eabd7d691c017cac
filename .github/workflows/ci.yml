name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  wheel:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: make lint
      - run: make docs
      - run: make test
      - run: make demo

  # The FEniCS project's own build, which also tests the private parts that we rely on.
  official-image:
    runs-on: ubuntu-latest
    container: dolfinx/dolfinx:v0.11.0
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: python3 -m pip install ".[dev]"
      - run: python3 -m pytest -n auto --ignore tests/test_mpi.py
      - run: python3 -m pytest tests/test_mpi.py
