"""Telling the user how far a pass through the catalogues has come."""

from dataclasses import dataclass

from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log


@dataclass
class RowProgress:
    """Reports each tenth of `total` rows, as in "painted 100 of 1000 rows"."""

    verb: str
    total: int
    comm: Comm
    done: int = 0

    def advance(self, rows_here: int) -> None:
        """Collective. Count the rows that each rank has just finished."""
        tenths_before = 10 * self.done // self.total
        self.done += self.comm.allreduce(rows_here)
        if 10 * self.done // self.total > tenths_before:
            log(self.comm, f"{self.verb} {self.done} of {self.total} rows", self.done / self.total)
