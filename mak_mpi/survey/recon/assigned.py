"""What a caller of the public classes has assigned so far, tracer by tracer."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import on_root
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.strays import Strays
from mak_mpi.survey.recon.tracers import OfDistance
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.mismatch import Mismatch, empty_slab_mismatch, mismatches

Biases = OfDistance | Mapping[str, OfDistance]
TracerName = str | None  # None if there is only one, which has no name


@dataclass
class Assigned:
    """One tracer. Its censuses stay empty unless the catalogues are checked."""

    painted: PaintedSurvey
    galaxy_census: Census = field(default_factory=Census)
    random_census: Census = field(default_factory=Census)
    has_galaxies: bool = False

    def mismatches(self, strays: Strays | None, drops_strays: bool) -> list[Mismatch]:
        """Collective."""
        if self.painted.randoms is None:
            return empty_slab_mismatch(self.painted.galaxies.empty_slab())
        comm = self.painted.grid.mesh.comm
        censuses = [census.total(comm) for census in (self.galaxy_census, self.random_census)]
        found = on_root(comm, lambda: mismatches(*censuses))
        if strays is not None and not found:
            found.append(strays.mismatch(are_dropped=drops_strays))
        return found


def biases_by_tracer(bias: Biases | None) -> dict[TracerName, OfDistance | None]:
    if not isinstance(bias, Mapping):
        return {None: bias}
    if not bias or not all(isinstance(name, str) and value is not None for name, value in bias.items()):
        raise InputError(f"the bias is {bias!r}. For several tracers, give a bias for the name of each.")
    return dict(bias.items())


def require_tracer(name: TracerName, bias: Biases | None) -> None:
    """Refuse a tracer for which there is no bias."""
    names = list(biases_by_tracer(bias))
    if name in names:
        return
    if names == [None]:
        raise InputError(f"there is one bias, and so no tracer {name!r}. Give the bias as a dictionary of the tracers.")
    raise InputError(f"the tracer is {name!r}. Give one of those that have a bias: {', '.join(map(str, names))}.")
