# From the project's root:  docker build -f docker/Dockerfile -t mixedflows .
# The base must be Debian or Ubuntu, with Python 3.10 or later in its packages.
ARG BASE=debian:trixie-slim

# The set-up of `make demo`. The system's Python and the package cache stay behind in this stage.
FROM ${BASE} AS set-up
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3-venv
WORKDIR /opt/mixedflows
COPY environment.yml pyproject.toml README.md LICENSE ./
COPY scripts scripts
COPY mixedflows mixedflows
RUN sh scripts/set-up environment.yml && rm -rf .micromamba

FROM ${BASE}
COPY --from=set-up /opt/mixedflows /opt/mixedflows
COPY demos /opt/mixedflows/demos
ENV PATH=/opt/mixedflows/.venv/bin:$PATH

# The caches lie where any user can write, so that `docker run --user` works too.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
RUN useradd --create-home --uid 10000 flow && install --directory --owner flow /project
USER flow
WORKDIR /project
CMD ["python", "/opt/mixedflows/demos/navier_stokes_cylinder.py"]
