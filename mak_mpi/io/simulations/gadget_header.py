"""The name under which formats/hdf5_table.py imports GadgetHeader."""

from mak_mpi.io.simulations.conventions.gadget_header import GadgetHeader

Header = GadgetHeader
