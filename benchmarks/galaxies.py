"""Compares the methods on galaxies in halos, by the BAO errors that they are forecast to leave.

python benchmarks/galaxies.py                 # every table, in about a quarter of an hour on one core
python benchmarks/galaxies.py box survey

It simulates one box with a seed that no weights have seen, and keeps its halos. Errors are those of alpha_iso, over
that of the standard method at R = 15 Mpc/h on the same galaxies. All are in redshift space, and in the RecSym
convention.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy.table import Table
from halo_boxes import FEWEST_PARTICLES, NGRID, coarsened
from measure import Row, markdown
from mpi4py import MPI
from scoring import damping_of

import mak_mpi
from mak_mpi.bao.forecast import forecast_errors
from mak_mpi.cli.main import main as run_command
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import RADIAL, move_to_redshift_space
from mak_mpi.mesh.field import Field, mesh_of, modes_on
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.simulation.epochs import steps_for_halos

ALONE = MPI.COMM_SELF
SIDE = 400.0
REDSHIFT = 0.5
SEED = 11
GROWTH_RATE = Background().growth_rate_at_redshift(REDSHIFT)
DENSITIES = {"lrg": 5e-4, "bgs": 1.5e-3, "elg": 5e-4}
RADII = (5, 7, 10)
REFERENCE_RADIUS = 15
K = (0.1, 0.2, 0.3)

# The survey is a pyramid along z, which thins out beyond a distance. Its mesh has the box's nodes, and a margin.
OBSERVER = np.array([200.0, 200.0, -320.0])
HALF_ANGLE = 0.26
DISTANCES = (345.0, 695.0)
THINNING_FROM = 520.0
THINNING_LENGTH = 160.0
RANDOMS_FACTOR = 20
FKP_POWER = 5000.0
NMESH = 96
MARGIN = 24  # nodes
WINDOW_SMOOTHING = 4.0


@dataclass
class Box:
    halos: mak_mpi.Catalog
    linear: Field

    def galaxies(self, kind: str, **changes: Any) -> mak_mpi.Galaxies:
        return mak_mpi.populate_halos(self.halos, kind, seed=1, density=DENSITIES[kind], mpicomm=ALONE, **changes)

    def bias_of(self, galaxies: mak_mpi.Galaxies) -> float:
        """Measured against the linear field, and rounded as a user's would be."""
        field = mak_mpi.paint(galaxies.positions, boxsize=SIDE, nmesh=64, mpicomm=ALONE)
        propagator = mak_mpi.power_spectrum(field, self.linear, kmin=0.01, kmax=0.07, dk=0.06).propagator
        assert propagator is not None
        return round(20 * propagator.item()) / 20


def box_in(folder: Path, sigma8_factor: float = 1.0) -> Box:
    path = folder / f"test-halos-{sigma8_factor:g}.h5"
    if not path.exists():
        planck = mak_mpi.LinearSpectrum.planck15()
        spectrum = mak_mpi.LinearSpectrum(planck.k, planck(planck.k) * sigma8_factor**2)
        steps = steps_for_halos(9, REDSHIFT)
        snapshot = mak_mpi.simulate(
            boxsize=SIDE, ngrid=NGRID, seed=SEED, spectrum=spectrum, redshift=REDSHIFT, steps=steps
        )
        halos = mak_mpi.find_halos(snapshot, min_particles=FEWEST_PARTICLES)
        halos.linear = coarsened(snapshot.linear, MPI.COMM_WORLD)
        halos.save(path)
    return Box(mak_mpi.read_catalog(path, velocities=True, mpicomm=ALONE), mak_mpi.read_field(path, mpicomm=ALONE))


def observed(galaxies: mak_mpi.Galaxies, los: str) -> np.ndarray:
    positions = galaxies.positions - (OBSERVER if los == RADIAL else 0)
    assert galaxies.velocities is not None
    move_to_redshift_space(positions, galaxies.velocities, los, Background(), REDSHIFT)
    return positions


def error_of(field: Field, linear: Field) -> float:
    return forecast_errors(field, linear, "z").alpha_iso


def amplitudes(field: Field, linear: Field) -> list[float]:
    spectrum = mak_mpi.power_spectrum(field, linear, kmin=0.025, kmax=0.375, dk=0.05)
    assert spectrum.propagator is not None
    return np.interp(K, spectrum.k, spectrum.propagator).tolist()


def standard_in_box(positions: np.ndarray, bias: float, radius: float) -> Field:
    options: dict[str, Any] = {
        "boxsize": SIDE,
        "nmesh": NMESH,
        "bias": bias,
        "growth_rate": GROWTH_RATE,
        "mpicomm": ALONE,
    }
    return mak_mpi.standard_reconstruction(positions, smoothing=radius, convention="recsym", **options).delta


def calibrated_in_box(positions: np.ndarray, bias: float, proxy: np.ndarray | None = None) -> Field:
    options: dict[str, Any] = {
        "redshift": REDSHIFT,
        "bias": bias,
        "growth_rate": GROWTH_RATE,
        "mass_proxy": proxy,
        "mpicomm": ALONE,
    }
    delta = mak_mpi.reconstruct(positions, boxsize=SIDE, nmesh=NMESH, estimator="calibrated", **options).delta
    assert delta is not None
    return delta


def table_of(errors_by_kind: dict[str, dict[str, float]]) -> list[Row]:
    rows: dict[str, Row] = {}
    for kind, errors in errors_by_kind.items():
        reference = errors.pop("reference")
        for method, error in errors.items():
            rows.setdefault(method, {"method": method})[kind] = f"{error / reference:.3f}"
    return list(rows.values())


def box_table(folder: Path) -> list[Row]:
    box = box_in(folder)
    errors = {}
    amplitude_row: Row = {"method": f"amplitude of calibrated at k = {K}"}
    for kind in DENSITIES:
        galaxies = box.galaxies(kind)
        positions = observed(galaxies, "z")
        bias = box.bias_of(galaxies)
        fields = {
            "reference": standard_in_box(positions, bias, REFERENCE_RADIUS),
            "none": mak_mpi.paint(positions, boxsize=SIDE, nmesh=NMESH, mpicomm=ALONE),
            **{f"standard, R = {radius}": standard_in_box(positions, bias, radius) for radius in RADII},
            "calibrated": calibrated_in_box(positions, bias),
            "calibrated, with the proxy": calibrated_in_box(positions, bias, galaxies.mass_proxy),
        }
        name = f"{kind}, bias {bias:g}"
        errors[name] = {method: error_of(field, box.linear) for method, field in fields.items()}
        amplitude_row[name] = ", ".join(f"{value:.2f}" for value in amplitudes(fields["calibrated"], box.linear))
    return [*table_of(errors), amplitude_row]


def dust_table(folder: Path) -> list[Row]:
    """With the default estimator."""
    box = box_in(folder)
    errors = {}
    for kind in ("lrg", "bgs"):
        galaxies = box.galaxies(kind)
        positions = observed(galaxies, "z")
        bias = box.bias_of(galaxies)
        models: dict[str, dict[str, Any]] = {
            "no dust": {},
            "smoothed dust, mass fraction 0.2": {"dust": "smoothed", "bias": bias, "mass_fraction": 0.2},
            "uniform dust, mass fraction 0.2": {"dust": "uniform", "mass_fraction": 0.2},
            "uniform dust, mass fraction 1 / bias": {"dust": "uniform", "mass_fraction": 1 / bias},
        }
        errors[kind] = {"reference": error_of(standard_in_box(positions, bias, REFERENCE_RADIUS), box.linear)}
        for name, dust in models.items():
            options = {"nmesh": NMESH, "redshift": REDSHIFT, "growth_rate": GROWTH_RATE, "mpicomm": ALONE, **dust}
            field = mak_mpi.reconstruct(positions, boxsize=SIDE, **options).delta
            assert field is not None
            errors[kind][name] = error_of(field, box.linear)
    return table_of(errors)


def robustness_table(folder: Path) -> list[Row]:
    """The bias that is passed is the true one, unless the row says otherwise."""
    box = box_in(folder)
    cases: dict[str, tuple[Box, dict[str, float], float]] = {"as assumed": (box, {}, 1.0)}
    for factor in (0.8, 1.2):
        cases[f"satellite fraction x {factor}"] = (box, {"satellite_fraction": 0.12 * factor}, 1.0)
        cases[f"the bias passed x {factor}"] = (box, {}, factor)
        cases[f"sigma8 x {factor}"] = (box_in(folder, factor), {}, 1.0)
    rows = []
    for name, (own_box, changes, bias_factor) in cases.items():
        galaxies = own_box.galaxies("lrg", **changes)
        positions = observed(galaxies, "z")
        bias = own_box.bias_of(galaxies) * bias_factor
        field = calibrated_in_box(positions, bias)
        reference = error_of(standard_in_box(positions, bias, REFERENCE_RADIUS), own_box.linear)
        at_k = {f"amplitude at {k}": value for k, value in zip(K, amplitudes(field, own_box.linear), strict=True)}
        rows.append({"case": name, "bias": bias, "error": error_of(field, own_box.linear) / reference, **at_k})
    return rows


def selection(positions: np.ndarray) -> np.ndarray:
    """The chance that a galaxy there is observed."""
    distance = np.linalg.norm(positions, axis=1)
    is_within = (np.abs(np.arctan2(positions[:, :2], positions[:, 2:])) < HALF_ANGLE).all(axis=1)
    is_within &= (distance > DISTANCES[0]) & (distance < DISTANCES[1])
    return is_within * np.minimum(1, np.exp((THINNING_FROM - distance) / THINNING_LENGTH))


@dataclass
class Tracer:
    bias: float
    positions: np.ndarray
    weights: np.ndarray
    proxy: np.ndarray
    randoms: np.ndarray
    random_weights: np.ndarray


def surveyed(box: Box, kind: str, seed: int) -> Tracer:
    galaxies = box.galaxies(kind)
    assert galaxies.mass_proxy is not None
    rng = np.random.default_rng(seed)
    positions = observed(galaxies, RADIAL)
    is_seen = rng.random(len(positions)) < selection(positions)
    randoms = rng.random((RANDOMS_FACTOR * len(positions), 3)) * SIDE - OBSERVER
    randoms = randoms[rng.random(len(randoms)) < selection(randoms)]
    weights = [1 / (1 + FKP_POWER * DENSITIES[kind] * selection(rows)) for rows in (positions[is_seen], randoms)]
    return Tracer(
        box.bias_of(galaxies), positions[is_seen], weights[0], galaxies.mass_proxy[is_seen], randoms, weights[1]
    )


class SurveyJudge:
    """Scores fields against the linear one under a tracer's window."""

    def __init__(self, box: Box, tracer: Tracer) -> None:
        self._mesh = Mesh(NMESH, SIDE, ALONE)
        window = Grid(self._mesh, -OBSERVER).smoothed(
            self._painted(tracer.randoms, tracer.random_weights), WINDOW_SMOOTHING
        )
        linear = self._mesh.backward(modes_on(self._mesh, box.linear))
        self._truth = Field(self._mesh, linear * window)

    def _painted(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        values = self._mesh.zeros()
        Grid(self._mesh, -OBSERVER).paint(positions, weights / weights.sum(), values)
        return values

    def of_points(self, tracer: Tracer, shifted: Callable[[np.ndarray], np.ndarray]) -> float:
        values = self._painted(shifted(tracer.positions), tracer.weights)
        values -= self._painted(shifted(tracer.randoms), tracer.random_weights)
        return error_of(Field(self._mesh, values), self._truth)

    def of_mesh(self, field: Field | None) -> float:
        assert field is not None and np.allclose(mesh_of(field).cell, self._mesh.cell)
        inside = slice(MARGIN, MARGIN + NMESH)
        return error_of(Field(self._mesh, field.values[inside, inside, inside].copy()), self._truth)


def reconstructed(method: Any, tracers: dict[str, Tracer], radius: float, has_proxy: bool = False, **run: Any) -> Any:
    nmesh = NMESH + 2 * MARGIN
    biases = {name: tracer.bias for name, tracer in tracers.items()}
    box = {"nmesh": nmesh, "boxsize": SIDE * nmesh / NMESH, "boxcenter": SIDE / 2 - OBSERVER}
    reconstruction = method(f=GROWTH_RATE, bias=biases, dtype="f4", check_catalogs=False, mpicomm=ALONE, **box)
    for name, tracer in tracers.items():
        proxy = tracer.proxy if has_proxy else None
        reconstruction.assign_data(tracer.positions, tracer.weights, mass_proxy=proxy, tracer=name)
        reconstruction.assign_randoms(tracer.randoms, tracer.random_weights, tracer=name)
    reconstruction.set_density_contrast(smoothing_radius=radius)
    reconstruction.run(**run)
    return reconstruction


def calibrated_in_survey(tracers: dict[str, Tracer], has_proxy: bool = False) -> Any:
    return reconstructed(mak_mpi.MAKReconstruction, tracers, 10, has_proxy, estimator="calibrated", redshift=REDSHIFT)


def standard_error(judge: SurveyJudge, tracer: Tracer, radius: float) -> float:
    reconstruction = reconstructed(mak_mpi.IterativeFFTReconstruction, {"all": tracer}, radius)
    return judge.of_points(tracer, reconstruction.read_shifted_positions)


def survey_table(folder: Path) -> list[Row]:
    box = box_in(folder)
    errors = {}
    for kind in DENSITIES:
        tracer = surveyed(box, kind, seed=2)
        judge = SurveyJudge(box, tracer)
        shifts = reconstructed(mak_mpi.MAKReconstruction, {kind: tracer}, 10)
        errors[f"{kind}, {len(tracer.weights)} galaxies"] = {
            "reference": standard_error(judge, tracer, REFERENCE_RADIUS),
            "none": judge.of_points(tracer, np.copy),
            **{f"standard, R = {radius}": standard_error(judge, tracer, radius) for radius in RADII},
            "MAK's shifts": judge.of_points(tracer, shifts.read_shifted_positions),
            "calibrated": judge.of_mesh(calibrated_in_survey({kind: tracer}).linear),
            "calibrated, with the proxy": judge.of_mesh(calibrated_in_survey({kind: tracer}, has_proxy=True).linear),
        }
    return table_of(errors)


def bias_weighted_union(tracers: list[Tracer]) -> Tracer:
    """As survey teams make it: each weight times its tracer's bias, and its randoms scaled to its galaxies."""
    weights = [tracer.bias * tracer.weights for tracer in tracers]
    random_weights = [
        each.random_weights * own.sum() / each.random_weights.sum() for each, own in zip(tracers, weights, strict=True)
    ]
    return Tracer(
        bias=float(np.average([tracer.bias for tracer in tracers], weights=[own.sum() for own in weights])),
        positions=np.vstack([tracer.positions for tracer in tracers]),
        weights=np.concatenate(weights),
        proxy=np.concatenate([tracer.proxy for tracer in tracers]),
        randoms=np.vstack([tracer.randoms for tracer in tracers]),
        random_weights=np.concatenate(random_weights),
    )


def tracers_table(folder: Path) -> list[Row]:
    box = box_in(folder)
    tracers = {"lrg": surveyed(box, "lrg", seed=2), "elg": surveyed(box, "elg", seed=3)}
    union = bias_weighted_union(list(tracers.values()))
    judge = SurveyJudge(box, union)
    errors = {
        "reference": standard_error(judge, union, REFERENCE_RADIUS),
        **{f"standard on the union, R = {radius}": standard_error(judge, union, radius) for radius in RADII},
        **{
            f"calibrated, {name} alone": judge.of_mesh(calibrated_in_survey({name: each}).linear)
            for name, each in tracers.items()
        },
        "calibrated, both": judge.of_mesh(calibrated_in_survey(tracers).linear),
    }
    return table_of({"error": errors})


def fields_by_survey_methods(positions: np.ndarray, bias: float) -> dict[str, Any]:
    """Of a periodic box, in the RecSym convention."""
    options: dict[str, Any] = {"f": GROWTH_RATE, "bias": bias, "los": "z", "wrap": True, "mpicomm": ALONE}
    options |= {"nmesh": NMESH, "boxsize": SIDE, "boxcenter": SIDE / 2, "data_positions": positions}
    lattice = np.indices((NMESH,) * 3).reshape(3, -1).T * (SIDE / NMESH)

    def painted(points: np.ndarray) -> Field:
        return mak_mpi.paint(points, boxsize=SIDE, nmesh=NMESH, mpicomm=ALONE)

    def shifted(reconstruction: Any) -> Field:
        galaxies = painted(reconstruction.read_shifted_positions(positions))
        return replace(
            galaxies, values=galaxies.values - painted(reconstruction.read_shifted_positions(lattice)).values
        )

    shipped: dict[str, Any] = {"estimator": "calibrated", "redshift": REDSHIFT}
    return {
        "none": painted(positions),
        "standard": shifted(mak_mpi.IterativeFFTReconstruction(smoothing_radius=REFERENCE_RADIUS, **options)),
        "mak": shifted(mak_mpi.MAKReconstruction(smoothing_radius=10, **options)),
        "calibrated": mak_mpi.MAKReconstruction(smoothing_radius=10, **options, **shipped).linear,
    }


def damping_table(folder: Path) -> list[Row]:
    """These figures are behind the priors of the command distances."""
    box = box_in(folder)
    rows: dict[str, Row] = {}
    for kind in DENSITIES:
        galaxies = box.galaxies(kind)
        for name, field in fields_by_survey_methods(observed(galaxies, "z") % SIDE, box.bias_of(galaxies)).items():
            along, across = damping_of(field, box.linear, "z")
            rows.setdefault(name, {"damping along, across": name})[kind] = f"{along:.1f}, {across:.1f}"
    return list(rows.values())


def catalog_over_mesh(tracer: Tracer, folder: Path) -> np.ndarray:
    galaxies, randoms, recon, table = (str(folder / name) for name in ("g.fits", "r.fits", "recon", "p.txt"))
    Table(tracer.positions, names=["x", "y", "z"]).write(galaxies)
    Table(tracer.randoms, names=["x", "y", "z"]).write(randoms)
    sample = ["--bias", str(tracer.bias), "--redshift", str(REDSHIFT)]
    run_command(["survey", galaxies, "--randoms", randoms, *sample, "--estimator", "calibrated", "-o", recon, "-q"])
    bins = ["--kmin", "0.025", "--kmax", "0.325", "--dk", "0.1"]
    run_command(["multipoles", recon, "--linear", *bins, "--cellsize", "5", "-o", table, "-q"])
    linear, window = (mak_mpi.read_field(f"{recon}/{name}.h5") for name in ("linear", "window"))
    of_mesh = mak_mpi.power_spectrum(linear, kmin=0.025, kmax=0.325, dk=0.1).power / np.mean(window.values**2)
    return mak_mpi.read_power_spectrum(table).power / of_mesh


def catalog_table(folder: Path) -> list[Row]:
    """The monopole of the command's catalogue of the linear field, over that of its mesh."""
    box = box_in(folder)
    rows = []
    for kind in DENSITIES:
        tracer = surveyed(box, kind, seed=2)
        with TemporaryDirectory() as scratch:
            ratios = catalog_over_mesh(tracer, Path(scratch))
        rows.append({"kind": kind, "from k = 0.025, in bins of 0.1": ", ".join(f"{ratio:.3f}" for ratio in ratios)})
    return rows


TABLES = {
    "box": box_table,
    "survey": survey_table,
    "tracers": tracers_table,
    "robustness": robustness_table,
    "dust": dust_table,
    "damping": damping_table,
    "catalogue": catalog_table,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)} (default: all)")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-output"), help="the folder for the halos")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("always", mak_mpi.InputWarning)
    for name in arguments.tables or TABLES:
        print(markdown(f"Galaxies in halos: {name}", TABLES[name](arguments.output)), flush=True)


if __name__ == "__main__":
    main()
