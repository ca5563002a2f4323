# From the repository's root:  docker build -f docker/Dockerfile -t dolfinx-minimax .
FROM dolfinx/dolfinx:v0.11.0

# Mesa lets VTK draw without a screen.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libosmesa6 libegl1 \
    && rm -rf /var/lib/apt/lists/*

# pip keeps the image's NumPy, and nothing here asks for its DOLFINx, PETSc or MPI.
COPY . /opt/dolfinx_minimax
RUN pip install --no-cache-dir "/opt/dolfinx_minimax[plot,netcdf]"

# Any user may then run the container, and so own the files that it writes.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /work
CMD ["python3", "/opt/dolfinx_minimax/demos/demo_paper_loop.py", "--out", "results/loop", "--overwrite"]
