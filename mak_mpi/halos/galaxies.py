"""Placing galaxies in halos.

Each random number depends on the seed and on the number of its halo or galaxy, counted over all ranks. So the galaxies
do not depend on the number of ranks.
"""

from dataclasses import dataclass, field

import numpy as np

from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.halos.occupation import (
    KINDS,
    MassFunction,
    Occupation,
    OccupationSolver,
    SampleKind,
    mass_histogram,
    mean_centrals,
    mean_satellites,
)
from mak_mpi.halos.theory import OVERDENSITY, concentration, halo_bias, radius_holding, velocity_dispersion
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.units import CRITICAL_DENSITY
from mak_mpi.parallel.collective import Comm, column_ranges, comm_or_world, offset_and_total, on_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import log
from mak_mpi.points import seeded
from mak_mpi.points.boxed import boxed_points
from mak_mpi.points.periodic import wrap
from mak_mpi.simulation.run import axis_of_move

DEFAULT_KIND = "lrg"
DEFAULT_PROXY_SCATTER = 0.35  # dex, like that of a stellar mass
MOST_SATELLITES = 0.9  # as a share of the galaxies
CENTRAL_SPEED = 0.2  # of the halo's dispersion
SUBHALO_SLOPE = 0.9  # the number of subhalos above a mass falls by this power of it
BISECTIONS = 30
CREDIBLE_MASSES = (1e9, 1e17)  # Msun/h, for the heaviest halo
LARGEST_SHARE_IN_HALOS = 2  # of the matter; subhalos can count twice
BYTES_PER_GALAXY = 250


@dataclass
class Galaxies(Catalog):
    """The result of `populate_halos`: a `Catalog` of this rank's N galaxies, in real space and with equal masses.

    Its `ids` number the galaxies over all ranks, and its `mass_proxy` is log10 of a noisy mass in Msun/h.

    Attributes
    ----------
    is_satellite : numpy.ndarray of bool, of shape (N,)
        Which galaxies are satellites.
    halo_masses : numpy.ndarray of shape (N,)
        The mass of the halo that each is in, in Msun/h.
    occupation : Occupation
        The one that was given, or solved for.
    bias : float
        The linear bias that this occupation should have, by the fit of Tinker et al. (2010).
    """

    is_satellite: np.ndarray = field(kw_only=True)
    halo_masses: np.ndarray = field(kw_only=True)
    occupation: Occupation = field(kw_only=True)
    bias: float = field(kw_only=True)


def _require_halos(halos: Catalog, comm: Comm) -> np.ndarray:
    """Collective. Their masses, which must be credible in Msun/h."""
    if not isinstance(halos, Catalog):
        raise InputError(f"the halos are a {type(halos).__name__}. Give what find_halos or read_catalog returns.")
    if axis_of_move(halos) is not None:
        raise InputError("the halos are in redshift space. Place the galaxies in real space, and move them afterwards.")
    _, masses, box = boxed_points(halos.positions, halos.masses, halos.boxsize, comm, None, check_box=False)
    if masses is None:
        raise InputError(
            "galaxies are placed by their halos' masses, and these points have none. If they are particles, find their "
            "halos first. Otherwise name the masses with --mass-column."
        )
    heaviest = column_ranges(masses, comm)[1].item()
    share = comm.allreduce(masses.sum()) / (halos.omega_m * CRITICAL_DENSITY * box.prod())
    if not CREDIBLE_MASSES[0] < heaviest < CREDIBLE_MASSES[1] or share > LARGEST_SHARE_IN_HALOS:
        raise InputError(
            f"taken as Msun/h, the heaviest halo has {heaviest:.3g}, and all have {share:.2g} of the matter in the "
            "box. Give the masses in Msun/h, and not as logarithms or numbers of particles."
        )
    return masses


def mass_function_of(halos: Catalog, spectrum: LinearSpectrum | None, comm: Comm) -> MassFunction:
    """Collective. The biases are for this linear spectrum, or by default for Planck 2015's."""
    masses, densities = mass_histogram(_require_halos(halos, comm), float(np.prod(halos.boxsize)), comm)
    biases = on_root(
        comm, lambda: halo_bias(masses, halos.redshift, halos.omega_m, spectrum or LinearSpectrum.planck15())
    )
    return MassFunction(masses, densities, biases)


def sample_kind(name: str, density: float | None = None, satellite_fraction: float | None = None) -> SampleKind:
    """One of KINDS, with the caller's numbers in place of its own."""
    require_choice("the kind of galaxies", name, KINDS)
    kind = KINDS[name]
    if density is not None:
        require_number("the density", density, above=0)
        kind = kind._replace(density=density)
    if satellite_fraction is not None:
        require_number("the satellite fraction", satellite_fraction, least=0, most=MOST_SATELLITES)
        kind = kind._replace(satellite_fraction=satellite_fraction)
    return kind


def _poisson(means: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    from scipy.stats import poisson  # not above, where every rank of every job would load it

    counts = np.zeros(len(means), np.int64)
    has_some = uniform > np.exp(-means)
    counts[has_some] = poisson.ppf(uniform[has_some], means[has_some])
    return counts


def _hosts(masses: np.ndarray, occupation: Occupation, seed: int, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The row of each galaxy's halo, and whether it is a satellite. A halo's central comes first."""
    first_number, _ = offset_and_total(len(masses), comm)
    numbers = np.arange(first_number, first_number + len(masses))
    has_central = seeded.uniform(seed, "central", numbers) < mean_centrals(occupation, masses)
    counts = has_central + _poisson(mean_satellites(occupation, masses), seeded.uniform(seed, "satellites", numbers))
    is_satellite = np.ones(counts.sum(), bool)
    is_satellite[(np.cumsum(counts) - counts)[has_central]] = False
    return np.repeat(np.arange(len(masses)), counts), is_satellite


def _profile_radii(concentrations: np.ndarray, enclosed_shares: np.ndarray) -> np.ndarray:
    """Over the halo's radius, within which a profile of Navarro, Frenk & White (1997) has these shares of its mass."""

    def enclosed(radii: np.ndarray | float) -> np.ndarray:
        x = radii * concentrations
        return np.log1p(x) - x / (1 + x)

    wanted = enclosed_shares * enclosed(1.0)
    radii = np.zeros(len(wanted))
    for step in 0.5 ** np.arange(1, BISECTIONS + 1):
        radii += step * (enclosed(radii + step) < wanted)
    return radii


def _normal_vectors(seed: int, purpose: str, numbers: np.ndarray) -> np.ndarray:
    return np.column_stack([seeded.normal(seed, f"{purpose} {axis}", numbers) for axis in "xyz"])


def _satellite_offsets(masses: np.ndarray, halos: Catalog, seed: int, numbers: np.ndarray) -> np.ndarray:
    """They follow a profile and not the particles, since the halos of a fast simulation are too puffy."""
    radii = _profile_radii(concentration(masses, halos.redshift), seeded.uniform(seed, "satellite radius", numbers))
    radii *= radius_holding(masses, OVERDENSITY, halos.omega_m)
    directions = _normal_vectors(seed, "satellite direction", numbers)
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


def _subhalo_log_masses(host_masses: np.ndarray, occupation: Occupation, seed: int, numbers: np.ndarray) -> np.ndarray:
    """A satellite's own mass is a power law above the cut, and says next to nothing of its host's."""
    above_cut = -np.log10(seeded.uniform(seed, "subhalo mass", numbers)) / SUBHALO_SLOPE
    cut = occupation.log_cut + occupation.width * (seeded.normal(seed, "subhalo cut", numbers) - 1)
    return np.minimum(cut + above_cut, np.log10(host_masses))


def _placed(halos: Catalog, occupation: Occupation, bias: float, scatter: float, seed: int, comm: Comm) -> Galaxies:
    """Collective."""
    all_masses = np.asarray(halos.masses, np.float64)
    hosts, is_satellite = _hosts(all_masses, occupation, seed, comm)
    first_number, count = offset_and_total(len(hosts), comm)
    if not count:
        raise InputError("no halo holds a galaxy. Raise the density, or lower the occupation's cut.")
    numbers = np.arange(first_number, first_number + len(hosts))
    masses = all_masses[hosts]
    satellites = np.flatnonzero(is_satellite)

    positions = np.array(halos.positions[hosts], np.float64)
    positions[satellites] += _satellite_offsets(masses[satellites], halos, seed, numbers[satellites])
    velocities = None
    if halos.velocities is not None:
        dispersions = velocity_dispersion(masses, halos.redshift, halos.omega_m)
        dispersions[~is_satellite] *= CENTRAL_SPEED
        velocities = halos.velocities[hosts] + dispersions[:, None] * _normal_vectors(seed, "velocity", numbers)
    mass_proxy = np.log10(masses)
    mass_proxy[satellites] = _subhalo_log_masses(masses[satellites], occupation, seed, numbers[satellites])
    mass_proxy += scatter * seeded.normal(seed, "proxy", numbers)

    satellite_fraction = comm.allreduce(len(satellites)) / count
    log(
        comm,
        f"placed {count} galaxies in halos, {satellite_fraction:.0%} of them satellites, with a bias near {bias:.3g}",
    )
    return Galaxies(
        positions=wrap(positions, halos.boxsize),
        ids=numbers,
        masses=None,
        velocities=velocities,
        boxsize=halos.boxsize,
        redshift=halos.redshift,
        omega_m=halos.omega_m,
        description={},
        mass_proxy=mass_proxy,
        is_satellite=is_satellite,
        halo_masses=masses,
        occupation=occupation,
        bias=bias,
    )


def populate_halos(
    halos: Catalog,
    kind: str | Occupation = DEFAULT_KIND,
    *,
    seed: int,
    density: float | None = None,
    bias: float | None = None,
    satellite_fraction: float | None = None,
    proxy_scatter: float = DEFAULT_PROXY_SCATTER,
    spectrum: LinearSpectrum | None = None,
    mpicomm: Comm | None = None,
) -> Galaxies:
    """Place galaxies in the halos of a periodic box. Every rank must call it.

    A central galaxy sits at its halo's centre. Satellites follow the profile of Navarro, Frenk and White, and move with
    the halo's velocity dispersion, which gives fingers of God. The galaxies do not depend on the number of ranks.

    Parameters
    ----------
    halos : Catalog
        This rank's host halos in real space, with masses in Msun/h, from `find_halos` or `read_catalog`. The galaxies
        have velocities if these do.
    kind : {"lrg", "bgs", "elg"} or Occupation, default "lrg"
        A sample like DESI's luminous red, bright or emission-line galaxies, whose occupation is solved for. Or else the
        occupation itself, and then `density`, `bias` and `satellite_fraction` do not apply.
    seed : int
        A whole number of at least 0.
    density : float, optional
        The number of galaxies per (Mpc/h)^3. By default it is 5e-4, or 1e-3 for "bgs".
    bias : float, optional
        The galaxies' linear bias. A lower one spreads them over more and lighter halos. By default it follows from the
        density, for a sample of the kind's usual completeness.
    satellite_fraction : float, optional
        The satellites' share of the galaxies, from 0 to 0.9. By default it is 0.12, or 0.22 for "bgs".
    proxy_scatter : float, default 0.35
        The scatter in dex of `mass_proxy` about the mass of a central's halo, or of a satellite's own subhalo.
    spectrum : LinearSpectrum, optional
        The simulation's linear power spectrum at z = 0, from which the halos' bias follows. By default it is that of
        Planck 2015.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that share the work. By default it is `MPI.COMM_WORLD`.

    Returns
    -------
    Galaxies
        Those of this rank's halos, in the halos' order.

    Raises
    ------
    InputError
        If the halos cannot give that density or that bias. The message states the range that they can give.
    """
    require_count("the seed", seed, least=0)
    require_number("the proxy's scatter", proxy_scatter, least=0)
    if bias is not None:
        require_number("the bias", bias, above=0)
    comm = comm_or_world(mpicomm)
    mass_function = mass_function_of(halos, spectrum, comm)
    if not isinstance(kind, Occupation):
        solver = OccupationSolver(sample_kind(kind, density, satellite_fraction), mass_function)
        occupation = on_root(comm, solver.usual if bias is None else lambda: solver.with_bias(bias))
    elif (density, bias, satellite_fraction) == (None, None, None):
        occupation = kind
    else:
        raise InputError("an Occupation fixes the density, the bias and the satellite fraction. Leave those out.")

    expected_count = mass_function.density(occupation) * np.prod(halos.boxsize)
    if not expected_count:
        raise InputError("no halo can hold a galaxy. Lower the occupation's cut.")
    require_memory(BYTES_PER_GALAXY * expected_count / comm.size, comm, "a lower density")
    return _placed(halos, occupation, mass_function.bias(occupation), proxy_scatter, seed, comm)
