name: mak_mpi
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - pip
  - c-compiler
  - make
  - mpich
  - mpi4py
  - petsc=*=real*
  - petsc4py
  - mpi4py-fft
  - numpy
  - scipy
  - h5py
  - matplotlib-base
  - lazy_loader
  - astropy
