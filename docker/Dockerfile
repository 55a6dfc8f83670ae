# Build from the top of the checkout: docker build -f docker/Dockerfile -t dolfinx-scm .
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# The base brings DOLFINx, PETSc, SLEPc, MPI, NumPy and SciPy. The last three settings let a base
# with Open MPI start ranks as root, and more of them than there are cores.
ENV PIP_BREAK_SYSTEM_PACKAGES=1 PIP_NO_CACHE_DIR=1 PIP_ROOT_USER_ACTION=ignore \
    OMP_NUM_THREADS=1 MPLBACKEND=agg \
    OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

WORKDIR /opt/dolfinx-scm
COPY docker/requirements.txt docker/
# In a folder of their own, so that pip replaces nothing of the base.
RUN python3 -m pip install --no-deps --target /opt/pinned --requirement docker/requirements.txt
ENV PYTHONPATH=/opt/pinned${PYTHONPATH:+:$PYTHONPATH}
COPY . .
RUN python3 -m pip install . && rm -rf build

ENTRYPOINT ["/opt/dolfinx-scm/docker/entrypoint.sh"]
CMD ["paper"]
