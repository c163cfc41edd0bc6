"""Which mocks proof.py makes, and by which methods. It was fixed before any of them was made."""

import json
import pickle
from pathlib import Path
from typing import Any, NamedTuple

from proof_mocks import TRUE_DISTANCES, Distortion

from mak_mpi.bao.distances.settings import LINEAR_FIELD, UNRECONSTRUCTED
from mak_mpi.survey.spectra.clustering import Clustering

REFERENCE = "standard 15"
BEST_STANDARD = "standard 7"
METHODS = (UNRECONSTRUCTED, REFERENCE, BEST_STANDARD, "mak", LINEAR_FIELD)
FIRST_SEED = 5_000_000  # no weights were fitted to such seeds


class Case(NamedTuple):
    seeds: range
    methods: tuple[str, ...] = METHODS
    has_wiggles: bool = True
    distortion: Distortion = TRUE_DISTANCES


DISTORTED = Case(range(FIRST_SEED, FIRST_SEED + 12), (REFERENCE, "mak", LINEAR_FIELD))
CASES = {
    "true": Case(range(FIRST_SEED, FIRST_SEED + 100)),
    "stretched": DISTORTED._replace(distortion=Distortion(1.03, 1.03)),
    "warped": DISTORTED._replace(distortion=Distortion(0.97, 1.03)),
    "smooth": Case(range(FIRST_SEED + 1000, FIRST_SEED + 1020), has_wiggles=False),
}


DRAWS = range(300)  # Gaussian ones, about the mean correlation function of the smooth mocks after MAK


def draw_file(folder: Path, number: int) -> Path:
    return folder / f"draw-{number}.json"


class Job(NamedTuple):
    case: str
    seed: int
    method: str

    def measured_file(self, folder: Path) -> Path:
        return folder / f"{self.case}-{self.seed}-{self.method.replace(' ', '-')}.pickle"

    def fitted_file(self, folder: Path) -> Path:
        return self.measured_file(folder).with_suffix(".json")

    def clustering(self, folder: Path) -> Clustering:
        return pickle.loads(self.measured_file(folder).read_bytes())

    def fits(self, folder: Path) -> dict[str, Any]:
        return json.loads(self.fitted_file(folder).read_text())


def all_jobs() -> list[Job]:
    return [Job(name, seed, method) for name, case in CASES.items() for seed in case.seeds for method in case.methods]
