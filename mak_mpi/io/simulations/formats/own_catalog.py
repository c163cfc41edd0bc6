"""Our own catalogues of halos and of galaxies, in Mpc/h, Msun/h and peculiar km/s."""

from dataclasses import replace
from pathlib import Path

from mak_mpi.io.facts import FROM_FILE, Fact, stated
from mak_mpi.io.outputs.reading import open_stored
from mak_mpi.io.simulations.formats import hdf5_table
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, UNITS

HALOS = "halos"
GALAXIES = "galaxies"
KINDS = {HALOS: "halo catalogue", GALAXIES: "galaxy catalogue"}  # of the file, by the name of its table


def recognises(probe: Probe) -> bool:
    """A survey's displacements have a table of galaxies too, but no box."""
    return {"mak_mpi_version", "box"} <= probe.hdf5_names and bool(KINDS.keys() & probe.hdf5_names)


def describe(path: Path, options: ReadOptions) -> Source:
    with open_stored(path) as file:  # which refuses a later version of the format
        table = HALOS if HALOS in file else GALAXIES
    source = hdf5_table.describe(path, replace(options, dataset=options.dataset or table, hosts_only=False))
    source.format = f"mak_mpi {table}"
    source.length = stated(UNITS["Mpc/h"])
    source.speed = stated(KM_PER_S)
    if table == HALOS:
        source.holds = "halos"
        source.mass = stated(SUN_PER_H)
    else:
        source.columns.setdefault("mass", Fact("none: all are equal", FROM_FILE))
        source.honours.discard("hosts_only")
    return source
