"""A box's particles, and the linear field that they grew from: simulated, or read from the user's files."""

from dataclasses import replace
from pathlib import Path

from mak_mpi.bao.study.config import WIGGLE, GivenPair, SimulatedPair, SimulationConfig, StudyConfig, initial_key
from mak_mpi.bao.study.folder import StudyBox
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.halos.finder import DEFAULT_MIN_PARTICLES, find_halos
from mak_mpi.halos.galaxies import populate_halos
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.io.simulations.read import Catalog, read_catalog
from mak_mpi.io.text.linear import TableFacts, linear_spectrum
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.simulation.epochs import steps_for_halos
from mak_mpi.simulation.run import START_REDSHIFT, Snapshot, as_catalog, simulate, with_points


def _member_spectrum(simulation: SimulationConfig, member: str, comm: Comm) -> LinearSpectrum:
    omega_m = PLANCK15_OMEGA_M if simulation.omega_m is None else simulation.omega_m
    facts = TableFacts(simulation.pk_redshift, simulation.pk_units, simulation.pk_hubble, omega_m)
    has_wiggles = member == WIGGLE
    return on_root(comm, lambda: linear_spectrum(simulation.pk, simulation.pk_no_wiggle, has_wiggles, facts))


def _with_galaxies(
    snapshot: Snapshot, simulation: SimulationConfig, spectrum: LinearSpectrum, seed: int, los: str | None, comm: Comm
) -> Snapshot:
    """Collective. The galaxies in its halos take the place of its particles."""
    assert simulation.galaxies is not None
    halos = find_halos(snapshot, min_particles=simulation.min_particles or DEFAULT_MIN_PARTICLES, mpicomm=comm)
    galaxies = populate_halos(
        halos,
        simulation.galaxies,
        seed=seed,
        density=simulation.galaxy_density,
        bias=simulation.galaxy_bias,
        satellite_fraction=simulation.satellite_fraction,
        spectrum=spectrum,
        mpicomm=comm,
    )
    assert galaxies.velocities is not None
    return with_points(snapshot, galaxies.positions, galaxies.velocities, galaxies.ids, los)


def simulate_box(config: StudyConfig, box: StudyBox, comm: Comm) -> Snapshot:
    """Collective. Run the box's simulation, and save it if the study keeps its files."""
    simulation = config.simulation
    assert simulation is not None and isinstance(box.pair, SimulatedPair)
    spectrum = _member_spectrum(simulation, box.member, comm)
    los = config.spectra.to_redshift_space
    options = simulation.simulate_options()
    if simulation.galaxies is None:
        options["to_redshift_space"] = los
    else:
        options.setdefault("steps", steps_for_halos(START_REDSHIFT, simulation.redshift or 0.0))
    snapshot = simulate(
        boxsize=simulation.box, ngrid=simulation.ngrid, seed=box.pair.seed, spectrum=spectrum, mpicomm=comm, **options
    )
    if simulation.galaxies is not None:
        snapshot = _with_galaxies(snapshot, simulation, spectrum, box.pair.seed, los, comm)
    if config.keep_files:
        snapshot.save(box.snapshot_file, overwrite=True)
    return snapshot


def _painted_initial_conditions(config: StudyConfig, path: Path, comm: Comm) -> Field:
    """From all their particles: a subsample's shot noise would drown so weak a field."""
    assert config.spectra.nmesh is not None
    every_row = replace(config.input, subsample=1.0)
    start = read_catalog(path, mpicomm=comm, **every_row.read_options())
    mesh = Mesh(config.spectra.nmesh, start.boxsize, comm)
    return density_contrast(mesh, start.positions, start.masses)


def _read_member(config: StudyConfig, pair: GivenPair, member: str, comm: Comm) -> tuple[Catalog, Field]:
    snapshot_file = pair.snapshot_file(member)
    initial_file = Path(pair.initial_file(member))
    has_mesh = on_root(comm, lambda: holds_mesh(initial_file))
    if not has_mesh and str(initial_file) == snapshot_file:
        raise InputError(
            f"{initial_file} holds no linear field. Name the pair's initial conditions in {initial_key(member)}."
        )
    catalog = read_catalog(
        snapshot_file, to_redshift_space=config.spectra.to_redshift_space, mpicomm=comm, **config.input.read_options()
    )
    if has_mesh:
        return catalog, read_field(initial_file, boxsize=catalog.boxsize, mpicomm=comm)
    return catalog, _painted_initial_conditions(config, initial_file, comm)


def particles_and_linear_field(config: StudyConfig, box: StudyBox, comm: Comm) -> tuple[Catalog, Field]:
    """Collective. The particles are in redshift space if the study is."""
    if isinstance(box.pair, GivenPair):
        return _read_member(config, box.pair, box.member, comm)
    snapshot = simulate_box(config, box, comm)
    catalog = replace(as_catalog(snapshot), velocities=None)  # no later stage needs them, so their memory is freed
    return catalog, snapshot.linear
