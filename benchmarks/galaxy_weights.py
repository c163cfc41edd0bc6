"""Makes the weights for galaxies that come with mak_mpi, from its own simulations alone.

python benchmarks/galaxy_weights.py --workers 2

It simulates boxes of halos (halo_boxes.py), and places galaxies of many kinds in them. Weights are fitted to each such
sample, and a quadratic function of the samples' densities, biases and so on is then fitted to those weights. This takes
70 minutes on one core, and 5 GB per worker. Boxes and samples are kept, so it resumes after an interruption.
"""

import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from halo_boxes import BOXES, REDSHIFTS, HaloBox, make
from mpi4py import MPI
from scipy.stats import qmc
from workers import folder_of_stages

import mak_mpi
from mak_mpi.box.galaxies import galaxy_dust, with_proxy_masses
from mak_mpi.box.job import BoxJob, run_job
from mak_mpi.box.particles import Particles
from mak_mpi.box.result import cells_of
from mak_mpi.box.settings import BoxSettings, Epoch, MeshSettings, RedshiftSpace
from mak_mpi.calibration.fit import fit_weights
from mak_mpi.calibration.sample import nyquist_of
from mak_mpi.calibration.spectra import measure_spectra
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import move_to_redshift_space
from mak_mpi.estimators.calibrated import galaxy_weights as shipped
from mak_mpi.estimators.calibrated.anisotropy import anisotropy_of
from mak_mpi.estimators.calibrated.conditions import clustering_of
from mak_mpi.estimators.calibrated.features import EXCESS_TRACERS, FARTHEST_K, FEATURES, PROXY_FEATURES, Features
from mak_mpi.estimators.calibrated.galaxy_weights import GalaxySample
from mak_mpi.estimators.calibrated.weights import K_NODES
from mak_mpi.halos.galaxies import mass_function_of, sample_kind
from mak_mpi.halos.occupation import OccupationSolver
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of, modes_on
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.parallel.report import Timings
from mak_mpi.points.periodic import wrap
from mak_mpi.survey.geometry import SurveyBoxOptions, choose_box
from mak_mpi.survey.recon.galaxy_field import feature_spacing_for
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.pipeline import reconstruct_survey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.tracers import TracerModel

ALONE = MPI.COMM_SELF
SAMPLES = {
    "box in redshift space": 80,
    "survey in redshift space": 112,
    "box in real space": 56,
    "survey in real space": 72,
}
SURVEY_FEATURES = ("divergence", EXCESS_TRACERS)
MOST_GALAXIES = 110_000  # in a sample, which decides its box
MOST_DUST = 300_000
SATELLITE_FRACTIONS = (0.07, 0.27)
PROXY_SCATTERS = (0.15, 0.7)  # dex
WITHOUT_PROXY = 0.4  # the share of such samples
LEAST_HALO_BIAS = 1.03  # over that of the lightest halos that any box resolves
TOLERANCE = 0.05  # of a box's solve; a finer one changes no weight
BIAS_REACH = 0.12  # h/Mpc, of the modes from which a sample's bias is measured
RIDGE = 1e-3


class Design(NamedTuple):
    """One sample. `bias_place` runs from the least bias that halos reach, at 0, to the greatest."""

    set_name: str
    number: int
    density: float
    redshift: float
    bias_place: float
    satellite_fraction: float
    proxy_scatter: float | None
    dust_ratio: float
    smoothing: float

    @property
    def is_survey(self) -> bool:
        return self.set_name.startswith("survey")

    def path(self, folder: Path) -> Path:
        return folder / f"{self.set_name.replace(' ', '-')}-{self.number}.npz"


def log_between(limits: tuple[float, float], place: float) -> float:
    return float(limits[0] * (limits[1] / limits[0]) ** place)


def designs() -> list[Design]:
    """Halton's sequence spreads each set evenly. Real samples are nearly complete, so high biases get more of them."""
    found = []
    for seed, (set_name, count) in enumerate(SAMPLES.items()):
        for number, places in enumerate(qmc.Halton(7, seed=seed).random(count)):
            density, bias, proxy, epoch, dust, smoothing, satellites = places
            scatter = log_between(PROXY_SCATTERS, (proxy - WITHOUT_PROXY) / (1 - WITHOUT_PROXY))
            design = Design(
                set_name=set_name,
                number=number,
                density=log_between(shipped.DENSITIES, density),
                redshift=REDSHIFTS[int(epoch * len(REDSHIFTS))],
                bias_place=0.999 * min(1.0, 1.1 * np.sqrt(bias)),
                satellite_fraction=float(np.interp(satellites, (0, 1), SATELLITE_FRACTIONS)),
                proxy_scatter=scatter if proxy > WITHOUT_PROXY else None,
                dust_ratio=log_between(shipped.DUST_RATIOS, dust),
                smoothing=log_between(shipped.SMOOTHINGS, smoothing),
            )
            found.append(design)
    return found


@cache
def halos_of(path: Path) -> mak_mpi.Catalog:
    return mak_mpi.read_catalog(path, velocities=True, mpicomm=ALONE)


def bias_range(halos: mak_mpi.Catalog, kind: str, density: float, satellite_fraction: float) -> tuple[float, float]:
    """It is empty if the halos are too few."""
    solver = OccupationSolver(sample_kind(kind, density, satellite_fraction), mass_function_of(halos, None, ALONE))
    try:
        return solver.bias_range()
    except mak_mpi.InputError:
        return np.inf, 0.0


def reach_of_halos(folder: Path, density: float, redshift: float, satellite_fraction: float) -> tuple[float, float]:
    """From the faintest star-forming galaxies to a complete sample, in the box that resolves the lightest halos."""
    halos = halos_of(min(BOXES).path(folder, redshift))
    least, greatest = bias_range(halos, "lrg", density, satellite_fraction)
    return LEAST_HALO_BIAS * min(least, bias_range(halos, "elg", density, satellite_fraction)[0]), greatest


def galaxies_of(design: Design, folder: Path) -> tuple[mak_mpi.Galaxies, Field]:
    """In the largest box that resolves them, and has not too many. The two boxes of a size take turns."""
    least, greatest = reach_of_halos(folder, design.density, design.redshift, design.satellite_fraction)
    bias = log_between((min(least, greatest), greatest), design.bias_place)
    boxes = sorted(BOXES, key=lambda box: (-box.side, (box.seed // 3 + design.number // 3) % 2))
    most = min(MOST_GALAXIES, MOST_DUST * design.dust_ratio**3) if design.is_survey else MOST_GALAXIES
    for box in boxes:
        is_smallest = box.side == min(BOXES).side
        if design.density * box.side**3 > most and not is_smallest:
            continue
        path = box.path(folder, design.redshift)
        for kind in ("lrg", "elg"):
            low, high = bias_range(halos_of(path), kind, design.density, design.satellite_fraction)
            if low <= high and (low <= bias or (is_smallest and kind == "elg")):
                galaxies = mak_mpi.populate_halos(
                    halos_of(path),
                    kind,
                    seed=design.number,
                    density=design.density,
                    bias=float(np.clip(bias, low, high)),
                    satellite_fraction=design.satellite_fraction,
                    proxy_scatter=design.proxy_scatter or 0.0,
                    mpicomm=ALONE,
                )
                return galaxies, mak_mpi.read_field(path, mpicomm=ALONE)
    raise SystemExit(f"no box can hold {design}")


def measured_bias(galaxies: mak_mpi.Galaxies, linear: Field) -> float:
    """From the cross spectrum, since the published bias is a few per cent too high for these halos."""
    mesh = mesh_of(linear)
    k_squared = mesh.k_squared()
    is_used = (k_squared > 0) & (k_squared < BIAS_REACH**2)
    truth = compensated_modes(linear)[is_used] / linear.growth
    found = compensated_modes(density_contrast(mesh, galaxies.positions, None))[is_used]
    # Displacements blur the pattern, by Zel'dovich's exp(-k^2 sigma^2 / 2) with sigma = 6 Mpc/h today.
    truth *= np.exp(-k_squared[is_used] * (6 * Background().growth_at_redshift(galaxies.redshift)) ** 2 / 2)
    return float(np.vdot(truth, found).real / np.vdot(truth, truth).real)


def solved_box(positions: np.ndarray, proxy: Any, box: np.ndarray, sample: GalaxySample, design: Design) -> Any:
    """The sample with its proxy's strength, its features, their names, and what else the set holds."""
    galaxies = Particles(positions, None, np.arange(len(positions)))
    if proxy is not None:
        galaxies = with_proxy_masses(galaxies, proxy, box, DEFAULT_BACKEND, ALONE)
    sample = replace(sample, strength=galaxies.proxy.strength if galaxies.proxy else 0.0)
    space = RedshiftSpace(sample.growth_rate)
    settings = BoxSettings(TOLERANCE, Epoch(design.redshift), space, galaxy_dust(sample, box), MeshSettings(mesh=False))
    result = run_job(BoxJob(box, settings), galaxies, ALONE, Timings())

    spacing = sample.density ** (-1 / 3)
    others = {"log clustering": np.log(clustering_of(positions, galaxies.masses, box, spacing, ALONE).amplitude)}
    if sample.growth_rate:
        others["quadrupoles"] = anisotropy_of(positions, galaxies.masses, box, spacing, ALONE).values[:, 2]
    features = Features(cells_of(result), spacing * shipped.TABLE_SPACING, DEFAULT_BACKEND)
    return sample, features, features.usual_names(), others


def solved_survey(positions: np.ndarray, proxy: Any, box: np.ndarray, sample: GalaxySample, design: Design) -> Any:
    """The same, by a survey's stages. The box has no edges and one density, so it gives the weights of that density."""
    spacing = sample.density ** (-1 / 3)
    nodes = round(box[0] / (design.dust_ratio * spacing))
    nmesh = max(nodes, round(box[0] / min(design.smoothing, 10)))
    survey_box = choose_box(None, SurveyBoxOptions(None, nmesh, box, box / 2, 1))
    painted = PaintedSurvey(survey_box, ALONE, keep_galaxies=True, dtype="f4")
    painted.add_galaxies(positions, np.ones(len(positions)), mass_proxy=proxy)
    tracers = TracerModel.tabulated(sample.growth_rate, sample.bias, np.array([0.0, 0.0, 1.0]), painted.reach)
    transport = TransportSettings(dust_spacing=box[0] / nodes, keep_cells=True)
    result = reconstruct_survey(painted, tracers, FlowSettings(design.smoothing), transport, Timings())
    assert result.cells is not None and result.conditions is not None

    dust_spacing = result.conditions.dust_spacing
    strength = result.statistics.get("proxy_strength", 0.0)
    sample = replace(sample, strength=strength, dust_ratio=dust_spacing / spacing, smoothing=design.smoothing)
    features = Features(replace(result.cells, survey_window=None), feature_spacing_for(dust_spacing), DEFAULT_BACKEND)
    return sample, features, [*SURVEY_FEATURES, *(PROXY_FEATURES if strength else ())], {}


def fit_sample(design: Design, folder: Path) -> None:
    galaxies, linear = galaxies_of(design, folder)
    box = galaxies.boxsize
    background = Background()
    scale = 1 / (1 + design.redshift)
    growth_rate = background.growth_rate(scale) if "redshift" in design.set_name else 0.0
    sample = GalaxySample(
        len(galaxies.ids) / box.prod(), measured_bias(galaxies, linear), background.growth(scale), growth_rate
    )
    positions = galaxies.positions.copy()
    if growth_rate:
        assert galaxies.velocities is not None
        move_to_redshift_space(positions, galaxies.velocities, "z", background, design.redshift)
    proxy = None if design.proxy_scatter is None else galaxies.mass_proxy

    solved = solved_survey if design.is_survey else solved_box
    sample, features, names, others = solved(wrap(positions, box), proxy, box, sample, design)
    spectra = measure_spectra(features, modes_on(features.mesh, linear) / linear.growth, nyquist_of(linear), names)
    numbers = [value for value in vars(sample).values() if value is not None]
    partial = design.path(folder).with_suffix(".partial.npz")
    np.savez(partial, sample=numbers, modes=spectra.counts.sum(), **fit_weights(spectra), **others)
    partial.rename(design.path(folder))
    print(f"{design.path(folder).stem}: {box[0]:g} Mpc/h, {sample}", flush=True)


def regression(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The coefficients, of shape (terms, ...), for values of shape (samples, ...)."""
    weighted = terms.T * (weights / weights.mean())
    normal = weighted @ terms + RIDGE * np.eye(terms.shape[1])
    return np.tensordot(np.linalg.solve(normal, weighted), values, axes=1).astype(np.float32)


def on_common_columns(table: np.ndarray, sample: GalaxySample) -> tuple[np.ndarray, np.ndarray]:
    """A sample's table at the wavenumbers of the shipped ones, and at which of those its features are good."""
    if sample.dust_ratio is None:
        return table, np.ones(len(K_NODES), bool)
    own_k = K_NODES / feature_spacing_for(sample.dust_ratio * sample.density ** (-1 / 3))
    is_within_reach = sample.table_k * K_NODES[0] / own_k[0] < FARTHEST_K
    return np.array([np.interp(sample.table_k, own_k, row) for row in table]), is_within_reach


def fitted_set(set_name: str, folder: Path) -> dict[str, np.ndarray]:
    """A sample counts by the root of its number of modes, since the quadratic form errs as well as the sample."""
    files = [dict(np.load(design.path(folder))) for design in designs() if design.set_name == set_name]
    samples = [GalaxySample(*file.pop("sample")) for file in files]
    # A survey's modes grow in number with its dust, but not those that hold any signal.
    weights = np.sqrt(
        [file.pop("modes") * (each.dust_ratio or 1) ** 3 for file, each in zip(files, samples, strict=True)]
    )
    fitted = {}
    for quantity, example in max(files, key=len).items():
        terms = np.array([shipped.terms_for(quantity, sample) for sample in samples])
        values = [file.get(quantity, 0 * example) for file in files]
        if quantity not in FEATURES:
            fitted[f"{set_name}: {quantity}"] = regression(terms, np.array(values), weights)
            continue
        tables, are_good = map(np.array, zip(*map(on_common_columns, values, samples), strict=True))
        columns = [regression(terms, tables[..., i], weights * are_good[:, i]) for i in range(len(K_NODES))]
        fitted[f"{set_name}: {quantity}"] = np.stack(columns, axis=-1)
    return fitted


def fitted_bias_range(folder: Path) -> np.ndarray:
    terms = []
    ranges = []
    for redshift in REDSHIFTS:
        for density in np.geomspace(*shipped.DENSITIES, 5):
            terms.append(shipped.bias_terms(density, Background().growth_at_redshift(redshift)))
            reaches = [reach_of_halos(folder, density, redshift, fraction) for fraction in SATELLITE_FRACTIONS]
            ranges.append(np.log([np.min(reaches), np.max(reaches)]))
    return regression(np.array(terms), np.array(ranges), np.ones(len(terms)))


def work(stage: str, share: slice, folder: Path) -> None:
    warnings.simplefilter("ignore", mak_mpi.InputWarning)  # of proxies that have no strength
    if stage == "boxes":
        boxes: list[HaloBox] = BOXES[share]
        for box in boxes:
            make(box, folder, ALONE)
        return
    by_cost = sorted(designs(), key=lambda design: design.density)  # so that the workers' shares are even
    for design in by_cost[share]:
        if not design.path(folder).exists():
            fit_sample(design, folder)


def main() -> None:
    folder = folder_of_stages(__doc__, Path("benchmark-output/galaxies"), ("boxes", "samples"), work)
    coefficients: dict[str, Any] = {"bias range": fitted_bias_range(folder)}
    for set_name in SAMPLES:
        coefficients |= fitted_set(set_name, folder)
    np.savez_compressed(shipped.FILE, **coefficients)
    print(f"wrote {shipped.FILE}")


if __name__ == "__main__":
    main()
