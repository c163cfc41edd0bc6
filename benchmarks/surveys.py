"""The survey benchmarks of docs/survey-results.md.

python benchmarks/surveys.py scores MOCK_FOLDER
python benchmarks/surveys.py another MOCK_FOLDER SEED   # makes such a folder from a new simulation
python benchmarks/surveys.py baorecon MOCK_FOLDER OUTPUT_FOLDER PYTHON   # a Python with `pip install baorecon`
python benchmarks/surveys.py cmass MASK.fits OUTPUT_FOLDER [RANDOMS_FACTOR ...]
"""

import json
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measure import HERE, timed
from peer.survey_mock import BOX, NMESH, OBSERVER, SAMPLES, K, Mock, selection

CMASS_GALAXIES, CMASS_REDSHIFTS, CMASS_RANKS = 570_000, (0.43, 0.7), 2
PAIRS_OF_RUNS = 3


def shifted(mock: Mock, method: str, radius: float, dtype: str = "f8") -> tuple[np.ndarray, np.ndarray]:
    import mak_mpi

    reconstruction = (mak_mpi.MAKReconstruction if method == "MAK" else mak_mpi.IterativeFFTReconstruction)(
        f=mock.growth_rate, bias=mock.bias, nmesh=NMESH, boxsize=BOX, boxcenter=BOX / 2 - OBSERVER, dtype=dtype
    )
    reconstruction.assign_data(mock.data, mock.data_weights)
    reconstruction.assign_randoms(mock.randoms, mock.randoms_weights)
    reconstruction.set_density_contrast(smoothing_radius=radius)
    reconstruction.run()
    return reconstruction.read_shifted_positions(mock.data), reconstruction.read_shifted_positions(mock.randoms, "disp")


def scores(folder: str) -> None:
    print(f"| k | {' | '.join(map(str, K))} |")
    for sample in SAMPLES:
        mock = Mock(folder, sample)
        rows = {"no reconstruction": mock.score(mock.data, mock.randoms)}
        for method, radius in (
            ("standard", 15),
            ("standard", 10),
            ("standard", 7),
            ("standard", 5),
            ("MAK", 15),
            ("MAK", 7),
        ):
            rows[f"{method}, R = {radius}"] = mock.score(*shifted(mock, method, radius))
        for name, row in rows.items():
            print(f"| {sample}: {name} | {' | '.join(f'{r:.3f}' for r in row)} |", flush=True)


def another(folder: str, seed: str) -> None:
    """The same selection, densities and biases, in a box that no setting was chosen on."""
    import mak_mpi
    from mak_mpi.cosmology.growth import Background

    Path(folder).mkdir(parents=True, exist_ok=True)
    for sample, (density, bias) in SAMPLES.items():
        kept = density * (BOX / NMESH) ** 3
        box = mak_mpi.simulate(
            boxsize=BOX, ngrid=NMESH, seed=int(seed), redshift=0.2, steps=6, subsample=kept, tracer_bias=bias
        )
        real = box.positions - OBSERVER
        sight = real / np.linalg.norm(real, axis=1)[:, None]
        along = np.sum(box.velocities * sight, axis=1) * Background().redshift_shift_per_velocity(1 / 1.2)
        observed = real + along[:, None] * sight
        seen = np.random.default_rng(int(seed)).random(len(observed)) < selection(observed)
        np.save(Path(folder, f"{sample}.npy"), observed[seen])
    modes, harmonics = np.fft.rfftn(box.linear.values), np.r_[0:36, -36:0]
    np.save(Path(folder, "linear_delta.npy"), np.fft.irfftn(modes[np.ix_(harmonics, harmonics, range(37))]))


def baorecon(folder: str, output: str, python: str) -> None:
    mock, given, found = Mock(folder, "dense"), Path(output, "baorecon-in.npz"), Path(output, "baorecon-out.npz")
    arrays = {name: getattr(mock, name) for name in ("data", "randoms", "data_weights", "randoms_weights", "bias")}
    np.savez(given, **arrays, f=mock.growth_rate, nmesh=NMESH, boxsize=BOX, boxcenter=BOX / 2 - OBSERVER, smoothing=15)
    seconds: dict[str, list[float]] = {"baorecon": [], "f4": [], "f8": []}
    for _ in range(PAIRS_OF_RUNS):
        timed(["env", "NUMBA_NUM_THREADS=1", python, HERE / "peer" / "run_baorecon.py", given, found])
        seconds["baorecon"].append(float(np.load(found)["seconds"]))
        for dtype in ("f4", "f8"):
            start = time.perf_counter()
            ours = shifted(mock, "standard", 15, dtype)
            seconds[dtype].append(time.perf_counter() - start)
    theirs = np.load(found)
    difference, shift = (np.sqrt(3 * np.mean((ours[0] - other) ** 2)) for other in (theirs["data"], mock.data))
    print(f"the galaxies' shifts differ by {difference:.3f} Mpc/h rms, of {shift:.2f}")
    print(f"scores: ours {mock.score(*ours)}, baorecon's {mock.score(theirs['data'], theirs['randoms'])}")
    print("median seconds:", {name: round(statistics.median(times), 2) for name, times in seconds.items()})


def command(*arguments: Any) -> float:
    return timed(["mpirun", "-n", CMASS_RANKS, sys.executable, "-m", "mak_mpi", *arguments])[0]


def cmass_mock(mask: str, output: Path, factor: str) -> Path:
    """Its box of 1000 Mpc/h repeats, which costs the reconstruction the same as a larger one would."""
    from astropy.io import fits

    from mak_mpi.cosmology.distances import Distances
    from mak_mpi.cosmology.growth import Background

    simulation, folder = output / "simulation.h5", output / f"mock-{factor}"
    if not simulation.exists():
        tracers = ["--subsample", 0.12, "--tracer-bias", 1.85, "--redshift", 0.55]
        command("simulate", "--box", 1000, "--ngrid", 128, "--steps", 5, "--seed", 1, *tracers, "-o", simulation)
    near, far = Distances.flat(Background()).distance(np.array(CMASS_REDSHIFTS))
    density = CMASS_GALAXIES / (np.mean(fits.getdata(mask).field(0)) * 4 / 3 * np.pi * (far**3 - near**3))
    if not (folder / "randoms.fits").exists():
        selection = ["--mask", mask, "--zrange", *CMASS_REDSHIFTS, "--density", density]
        command("mock", simulation, *selection, "--randoms-factor", factor, "-o", folder)
    return folder


def cmass(mask: str, output: str, *factors: str) -> None:
    for factor in factors or ("20", "100"):
        mock, result = cmass_mock(mask, Path(output), factor), Path(output, "recon")
        options = ["--bias", 1.85, "--growth-rate", 0.757, "--zrange", *CMASS_REDSHIFTS, "--overwrite"]
        seconds = command("survey", mock / "galaxies.fits", "--randoms", mock / "randoms.fits", *options, "-o", result)
        record = json.loads((result / "survey.json").read_text())
        figures, counts = record["statistics"], [record[kind][0]["rows"] for kind in ("galaxies", "randoms")]
        print(
            f"{counts[0]} galaxies, {counts[1]} randoms, {figures['dust_points']} dust, mesh {record['box']['nmesh']}:"
        )
        print(f"  {seconds:.0f} s, {figures['peak_memory_bytes'] / 1e9:.2f} GB, {figures['diagrams']} diagrams")
        print("  seconds:", {phase: round(time) for phase, time in record["timings"].items()}, flush=True)


PARTS: dict[str, Callable[..., None]] = {"scores": scores, "another": another, "baorecon": baorecon, "cmass": cmass}

if __name__ == "__main__":
    PARTS[sys.argv[1]](*sys.argv[2:])
