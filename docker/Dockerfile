# dolfinx_slod with DOLFINx, MPI, Gmsh and the demos, for Linux x86-64. From the repository's root:
#
#   docker build -f docker/Dockerfile -t dolfinx-slod .
#   mkdir -p output
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/output:/output" dolfinx-slod
#   docker run --rm dolfinx-slod --help
#
# For complex numbers, build with `--build-arg NUMBERS=complex`.
# The base may be any image with apt whose python3 is 3.12 or newer and that has no DOLFINx.
ARG BASE_IMAGE=debian:13-slim
FROM ${BASE_IMAGE}

# Forms are compiled at run time, so the compiler and Python's headers stay in the image.
# The libraries from libfontconfig1 on are those that the Gmsh wheel links to.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH

ARG NUMBERS=real
WORKDIR /opt/dolfinx_slod

# The dependencies have a layer of their own, so that an edit does not install DOLFINx again.
COPY pyproject.toml constraints.txt docker/requirements.py /tmp/build/
RUN case "$NUMBERS" in \
        real) extra=fenicsx ;; \
        complex) extra=fenicsx-complex ;; \
        *) echo "NUMBERS must be real or complex, not $NUMBERS." >&2; exit 1 ;; \
    esac \
    && python3 -m venv /opt/venv \
    && cd /tmp/build \
    && python3 requirements.py "$extra" demos > requirements.txt \
    && pip install --no-cache-dir -c constraints.txt -r requirements.txt gmsh

# The sources are removed once installed, so that they cannot shadow the installed package.
# The link sends what a demo writes by default to the mounted folder.
COPY . /opt/dolfinx_slod
RUN pip install --no-cache-dir --no-deps . \
    && rm -rf dolfinx_slod \
    && chmod -R a+rX . \
    && useradd --create-home slod \
    && install -d -o slod -g slod /output \
    && ln -s /output output

# Caches live under /tmp, so that the image also works under any `--user`, who has no home.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib MPLBACKEND=Agg

USER slod
ENTRYPOINT ["sh", "/opt/dolfinx_slod/docker/entrypoint.sh"]
CMD ["demo", "quickstart", "--output", "/output"]
