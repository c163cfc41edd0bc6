"""The unit that a dataset's own attributes give, as SWIFT, SOAP, EAGLE, AREPO and Gadget-4 write them.

A stored number, times the factor to cgs and the powers of a and of h, is a physical quantity in cgs.
"""

from typing import NamedTuple

import h5py

from mak_mpi.io.hdf5 import attribute

_TO_CGS = ("Conversion factor to CGS (not including cosmological corrections)", "CGSConversionFactor", "to_cgs")
_A_EXPONENT = ("a-scale exponent", "aexp-scale-exponent", "a_scaling")
_H_EXPONENT = ("h-scale exponent", "h-scale-exponent", "h_scaling")


class DatasetUnit(NamedTuple):
    to_cgs: float
    a_exponent: float
    h_exponent: int

    @property
    def h_power(self) -> int:
        """That of the Unit of a length or a mass, which is 0 for one that is over h."""
        return self.h_exponent + 1


def dataset_unit(dataset: h5py.Dataset | None) -> DatasetUnit | None:
    """None unless all three numbers are stated. AREPO writes a factor of 0 for none."""
    to_cgs = attribute([dataset], *_TO_CGS)
    a_exponent = attribute([dataset], *_A_EXPONENT)
    h_exponent = attribute([dataset], *_H_EXPONENT)
    if not to_cgs or a_exponent is None or h_exponent is None:
        return None
    if attribute([dataset], "Value stored as physical"):  # the exponent then only says how to make it comoving
        a_exponent = 0
    return DatasetUnit(float(to_cgs), float(a_exponent), int(h_exponent))
