# From the root of the checkout: conda env create -f envs/environment.yaml
name: modemix
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - mpi4py>=4.0
  - pip:
      - --constraint constraints.txt
      - ..
