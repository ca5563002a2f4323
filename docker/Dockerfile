# From the repository's root:  docker build -f docker/Dockerfile -t dolfinx-minimax .
FROM dolfinx/dolfinx:v0.11.0

# Mesa lets VTK draw without a screen.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 libegl1 \
    && rm -rf /var/lib/apt/lists/*

# The dependencies come first, so that a change to the code does not fetch them again. They may
# not replace the NumPy that the image's PETSc and DOLFINx were built with.
WORKDIR /opt/dolfinx_minimax
COPY pyproject.toml LICENSE ./
RUN touch README.md \
    && python3 -c 'import numpy; print(f"numpy=={numpy.__version__}")' >/tmp/kept.txt \
    && pip install --no-cache-dir --constraint /tmp/kept.txt ".[plot,formats]" \
    && rm -rf build ./*.egg-info
COPY . .
RUN pip install --no-cache-dir --no-deps --force-reinstall . \
    && chmod -R a+rX . "$(python3 -c 'import site; print(site.getsitepackages()[0])')"/dolfinx_minimax

# Any user may then run the container, and so own the files that it writes.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
# MPICH's ranks otherwise spin while they wait, which stalls a run with more ranks than cores.
ENV MPIR_CVAR_CH4_PROGRESS_THROTTLE=1
WORKDIR /work
CMD ["python3", "/opt/dolfinx_minimax/demos/demo_paper_loop.py", "--out", "results/loop", "--overwrite"]
