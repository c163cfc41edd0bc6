"""What a file of masses needs of the table layer's reader of .npy files."""

from mak_mpi.io.tables.npy_arrays import NPY_MAGIC, npy_array

__all__ = ["NPY_MAGIC", "npy_array"]
