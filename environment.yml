# DOLFINx from conda-forge, with all that dolfinx_slod and its tests need. In a clone:
#
#   conda env create -f environment.yml && conda activate slod && pip install --no-deps .
name: slod
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python >=3.12
  - fenics-dolfinx >=0.10
  - slepc4py
  - mpich
  - c-compiler
  - pip
  # The library's own dependencies.
  - charset-normalizer
  - h5py
  - imagecodecs
  - pillow
  - python-xxhash
  - scipy
  - threadpoolctl>=3.5
  - tifffile
  - tqdm
  # For the demos and the tests.
  - hypothesis
  - matplotlib-base
  - meshio
  - pytest
  - pytest-xdist
