"""The survey benchmarks of docs/survey-results.md.

python benchmarks/surveys.py another MOCK_FOLDER SEED   # makes the dense and the sparse mock from a new simulation
python benchmarks/surveys.py scores MOCK_FOLDER         # r(k) of each method on those mocks
python benchmarks/surveys.py baorecon MOCK_FOLDER OUTPUT_FOLDER PYTHON   # a Python with `pip install baorecon`
"""

import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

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


PARTS: dict[str, Callable[..., None]] = {"scores": scores, "another": another, "baorecon": baorecon}

if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    PARTS[part](*arguments)
