# MPI with parallel HDF5, so that all ranks write the result together. In a clone:
#   micromamba create -y -f environment.yml && micromamba activate hpcstoch && pip install .
# For Open MPI, write mpi_openmpi* in place of mpi_mpich*.
name: hpcstoch
channels:
  - conda-forge
dependencies:
  - python=3.11
  - h5py=*=mpi_mpich*
  - mpi4py>=4.1
  - cachetools>=5.3
  - charset-normalizer>=3.3
  - click>=8.1
  - h5netcdf>=1.8
  - networkx>=3.3
  - numba>=0.68
  - numpy>=2.0
  - rich>=13
  - scipy>=1.13
  - spglib>=2.5
  - threadpoolctl>=3.5
  - xarray>=2025.10.1
  - matplotlib-base>=3.8.4
  - pip
