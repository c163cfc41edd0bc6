"""The compiled kernels from cython/. They take and return arrays, and know nothing of MPI, PETSc or files."""
