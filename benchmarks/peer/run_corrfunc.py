"""(DD - 2 DS + SS) / RR by Corrfunc, for benchmarks/survey_statistics.py. It needs an environment of its own.

python run_corrfunc.py POINTS.npz XI.npy
"""

import sys

import numpy as np
from Corrfunc.mocks import DDsmu_mocks


def on_sky(rows: np.ndarray, suffix: str) -> dict[str, np.ndarray]:
    """Of rows of x, y, z and a weight. The weights are scaled to add up to 1."""
    x, y, z, weights = rows.T
    distance = np.sqrt(x**2 + y**2 + z**2)
    columns = {"RA": np.degrees(np.arctan2(y, x)) % 360, "DEC": np.degrees(np.arcsin(z / distance)), "CZ": distance}
    return {name + suffix: values for name, values in (columns | {"weights": weights / weights.sum()}).items()}


def main() -> None:
    given = np.load(sys.argv[1])
    angle_bins = int(given["angle_bins"])

    def pairs(first: str, second: str) -> np.ndarray:
        points = on_sky(given[first], "1") | ({} if first == second else on_sky(given[second], "2"))
        options = {"is_comoving_dist": True, "weight_type": "pair_product"}
        counts = DDsmu_mocks(first == second, 1, 2, 1.0, angle_bins, given["edges"], **points, **options)
        return (counts["npairs"] * counts["weightavg"]).reshape(-1, angle_bins)

    excess = pairs("galaxies", "galaxies") - 2 * pairs("galaxies", "shifted") + pairs("shifted", "shifted")
    np.save(sys.argv[2], excess / pairs("randoms", "randoms"))


if __name__ == "__main__":
    main()
