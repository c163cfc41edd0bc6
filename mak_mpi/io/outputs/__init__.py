"""The files that mak_mpi writes, and reads back."""
