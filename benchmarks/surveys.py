"""The survey benchmarks of docs/survey-results.md.

python benchmarks/surveys.py another MOCK_FOLDER SEED   # makes the dense and the sparse mock from a new simulation
python benchmarks/surveys.py scores MOCK_FOLDER         # r(k) of each method on those mocks
python benchmarks/surveys.py baorecon MOCK_FOLDER OUTPUT_FOLDER PYTHON   # a Python with `pip install baorecon`
python benchmarks/surveys.py cmass MASK.fits OUTPUT_FOLDER [RANDOMS_FACTOR ...]

mak_mpi's modules are imported where they are needed, because `cmass` must launch MPI jobs without starting MPI itself.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from measure import HERE, timed
from peer.survey_mock import BOX, NMESH, OBSERVER, SAMPLES, K, Mock, selection

MOCK_REDSHIFT = 0.2
MOCK_STEPS = 6
LINEAR_NMESH = 72  # of the stored linear field, whose Nyquist frequency lies just beyond the last shell
BOX_CENTRE = BOX / 2 - OBSERVER
SMOOTHING_RADII = {"standard": (15, 10, 7, 5), "MAK": (15, 10, 7)}  # Mpc/h

BAORECON_SMOOTHING = 15  # Mpc/h
ALTERNATING_RUNS = 3

CMASS_GALAXIES = 570_000
CMASS_REDSHIFTS = (0.43, 0.7)
CMASS_BIAS = 1.85
CMASS_GROWTH_RATE = 0.757
CMASS_RANKS = 2
CMASS_RANDOMS_FACTORS = ("20", "100")


class Shifted(NamedTuple):
    """The positions after a reconstruction, in the RecIso convention."""

    galaxies: np.ndarray
    randoms: np.ndarray


def shifted(mock: Mock, method: str, radius: float, dtype: str = "f8") -> Shifted:
    import mak_mpi

    algorithm = mak_mpi.MAKReconstruction if method == "MAK" else mak_mpi.IterativeFFTReconstruction
    reconstruction = algorithm(
        f=mock.growth_rate, bias=mock.bias, nmesh=NMESH, boxsize=BOX, boxcenter=BOX_CENTRE, dtype=dtype
    )
    reconstruction.assign_data(mock.data, mock.data_weights)
    reconstruction.assign_randoms(mock.randoms, mock.randoms_weights)
    reconstruction.set_density_contrast(smoothing_radius=radius)
    reconstruction.run()
    return Shifted(
        galaxies=reconstruction.read_shifted_positions(mock.data),
        randoms=reconstruction.read_shifted_positions(mock.randoms, "disp"),
    )


def _print_score(label: str, correlations: np.ndarray) -> None:
    cells = " | ".join(f"{r:.3f}" for r in correlations)
    print(f"| {label} | {cells} |", flush=True)


def scores(folder: str) -> None:
    print(f"| k | {' | '.join(map(str, K))} |")
    for sample in SAMPLES:
        mock = Mock(folder, sample)
        print(f"{sample}: {len(mock.data)} galaxies")
        _print_score("no reconstruction", mock.score(mock.data, mock.randoms))
        for method, radii in SMOOTHING_RADII.items():
            for radius in radii:
                _print_score(f"{method}, R = {radius}", mock.score(*shifted(mock, method, radius)))


def _in_redshift_space(positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Written out here, so that the mock does not share a mistake with the code that it judges."""
    from mak_mpi.cosmology.growth import Background

    sight = positions / np.linalg.norm(positions, axis=1)[:, None]
    radial_velocity = np.sum(velocities * sight, axis=1)
    distortion = radial_velocity * Background().redshift_shift_per_velocity(1 / (1 + MOCK_REDSHIFT))
    return positions + distortion[:, None] * sight


def _large_scales(values: np.ndarray) -> np.ndarray:
    """The same field on LINEAR_NMESH nodes per side. Its normalisation changes, which r(k) does not see."""
    half = LINEAR_NMESH // 2
    harmonics = np.r_[0:half, -half:0]
    modes = np.fft.rfftn(values)
    return np.fft.irfftn(modes[np.ix_(harmonics, harmonics, range(half + 1))])


def another(folder: str, seed: str) -> None:
    """Write both samples of peer/survey_mock.py, and their linear field, from a box with this seed."""
    import mak_mpi

    Path(folder).mkdir(parents=True, exist_ok=True)
    for sample, (density, bias) in SAMPLES.items():
        snapshot = mak_mpi.simulate(
            boxsize=BOX,
            ngrid=NMESH,
            seed=int(seed),
            redshift=MOCK_REDSHIFT,
            steps=MOCK_STEPS,
            subsample=density * (BOX / NMESH) ** 3,
            tracer_bias=bias,
        )
        observed = _in_redshift_space(snapshot.positions - OBSERVER, snapshot.velocities)
        draws = np.random.default_rng(int(seed)).random(len(observed))
        np.save(Path(folder, f"{sample}.npy"), observed[draws < selection(observed)])
    # The samples share their seed, and so their linear field.
    np.save(Path(folder, "linear_delta.npy"), _large_scales(snapshot.linear.values))


def _rms_distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sqrt(3 * np.mean((first - second) ** 2)))


def baorecon(folder: str, output: str, python: str) -> None:
    """Compare the standard method with baorecon's, in the shifts and in time."""
    mock = Mock(folder, "dense")
    their_input = Path(output, "baorecon-in.npz")
    their_output = Path(output, "baorecon-out.npz")
    np.savez(
        their_input,
        data=mock.data,
        randoms=mock.randoms,
        data_weights=mock.data_weights,
        randoms_weights=mock.randoms_weights,
        bias=mock.bias,
        f=mock.growth_rate,
        nmesh=NMESH,
        boxsize=BOX,
        boxcenter=BOX_CENTRE,
        smoothing=BAORECON_SMOOTHING,
    )

    seconds: dict[str, list[float]] = {"baorecon": [], "f4": [], "f8": []}
    for _ in range(ALTERNATING_RUNS):
        timed(["env", "NUMBA_NUM_THREADS=1", python, HERE / "peer" / "run_baorecon.py", their_input, their_output])
        seconds["baorecon"].append(float(np.load(their_output)["seconds"]))
        for dtype in ("f4", "f8"):
            start = time.perf_counter()
            ours = shifted(mock, "standard", BAORECON_SMOOTHING, dtype)
            seconds[dtype].append(time.perf_counter() - start)

    theirs = np.load(their_output)
    difference = _rms_distance(ours.galaxies, theirs["data"])
    shift = _rms_distance(ours.galaxies, mock.data)
    print(f"the galaxies' shifts differ by {difference:.3f} Mpc/h rms, of {shift:.2f}")
    print(f"scores: ours {mock.score(*ours)}, baorecon's {mock.score(theirs['data'], theirs['randoms'])}")
    print("median seconds:", {name: round(statistics.median(times), 2) for name, times in seconds.items()})


def _run_command(*arguments: Any) -> float:
    """Run one of mak_mpi's commands on CMASS_RANKS ranks, and return its seconds."""
    seconds, _, _ = timed(["mpirun", "-n", CMASS_RANKS, sys.executable, "-m", "mak_mpi", *arguments])
    return seconds


def _cmass_density(mask: str) -> float:
    """The galaxies per (Mpc/h)^3 that put CMASS_GALAXIES within the mask and the range of redshift."""
    from astropy.io import fits

    from mak_mpi.cosmology.distances import Distances
    from mak_mpi.cosmology.growth import Background

    near, far = Distances.flat(Background()).distance(np.array(CMASS_REDSHIFTS))
    sky_fraction = np.mean(fits.getdata(mask).field(0))
    volume = sky_fraction * 4 / 3 * np.pi * (far**3 - near**3)
    return CMASS_GALAXIES / volume


def cmass_mock(mask: str, output: Path, randoms_factor: str) -> Path:
    """The mock's folder. Its box of 1000 Mpc/h repeats, which costs the reconstruction the same as a larger one."""
    simulation = output / "simulation.h5"
    if not simulation.exists():
        box = ["--box", 1000, "--ngrid", 128, "--steps", 5, "--seed", 1]
        tracers = ["--subsample", 0.12, "--tracer-bias", CMASS_BIAS, "--redshift", 0.55]
        _run_command("simulate", *box, *tracers, "-o", simulation)
    folder = output / f"mock-{randoms_factor}"
    if not (folder / "randoms.fits").exists():
        survey = ["--mask", mask, "--zrange", *CMASS_REDSHIFTS, "--density", _cmass_density(mask)]
        _run_command("mock", simulation, *survey, "--randoms-factor", randoms_factor, "-o", folder)
    return folder


def _print_cost(seconds: float, record: dict[str, Any]) -> None:
    """`record` is the content of survey.json."""
    galaxies = record["galaxies"][0]["rows"]
    randoms = record["randoms"][0]["rows"]
    figures = record["statistics"]
    print(f"{galaxies} galaxies, {randoms} randoms, {figures['dust_points']} dust, mesh {record['box']['nmesh']}:")
    print(f"  {seconds:.0f} s, {figures['peak_memory_bytes'] / 1e9:.2f} GB, {figures['diagrams']} diagrams")
    print("  seconds:", {phase: round(spent) for phase, spent in record["timings"].items()}, flush=True)


def cmass(mask: str, output: str, *randoms_factors: str) -> None:
    """The time and memory of `survey` on a mock as large as BOSS CMASS North."""
    result = Path(output, "recon")
    options = ["--bias", CMASS_BIAS, "--growth-rate", CMASS_GROWTH_RATE, "--zrange", *CMASS_REDSHIFTS, "--overwrite"]
    for randoms_factor in randoms_factors or CMASS_RANDOMS_FACTORS:
        mock = cmass_mock(mask, Path(output), randoms_factor)
        catalogs = [mock / "galaxies.fits", "--randoms", mock / "randoms.fits"]
        seconds = _run_command("survey", *catalogs, *options, "-o", result)
        _print_cost(seconds, json.loads((result / "survey.json").read_text()))


PARTS: dict[str, Callable[..., None]] = {"scores": scores, "another": another, "baorecon": baorecon, "cmass": cmass}

if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    PARTS[part](*arguments)
