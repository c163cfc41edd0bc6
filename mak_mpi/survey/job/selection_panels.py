"""The panels of survey.png that compare the galaxies with the randoms: on the sky, and in redshift."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.survey.selection.census import SQUARES, WEIGHT, Census
from mak_mpi.survey.selection.pixels import LAYER_EDGES, SECTORS, coarsened, sector_of_pixel
from mak_mpi.survey.selection.places import ANGLE_NAMES
from mak_mpi.survey.selection.regions import Regions

REDSHIFT_BINS = 30
LEAST_FILLED = 0.2  # of a typical pixel's randoms, below which a pixel is too noisy to show
RATIO_LIMITS = (0, 2)


@dataclass(frozen=True)
class Comparison:
    """The censuses. The randoms' is from before each of the `regions` was scaled to its own ratio."""

    galaxies: Census
    randoms: Census
    regions: Regions
    frame: str
    distances: Distances

    def scaled_randoms(self) -> np.ndarray:
        """Their weight in each pixel."""
        return self.randoms.sky_map(WEIGHT) * self.regions.factors[self.regions.labels]


def _draw_map(axes: Any, values: np.ma.MaskedArray, frame: str, **colours: Any) -> None:
    """Zoom in on the pixels that are not masked, which may straddle longitude 0."""
    rows, columns = values.shape
    is_shown = ~np.ma.getmaskarray(values)
    shown_rows = np.flatnonzero(is_shown.any(axis=1))
    shown_columns = np.flatnonzero(is_shown.any(axis=0))
    gaps = np.diff(shown_columns, prepend=shown_columns[-1] - columns)
    first_column = shown_columns[np.argmax(gaps)]
    width = columns - gaps.max() + 1

    longitudes = (first_column + np.arange(width + 1)) * 360 / columns
    latitudes = np.degrees(np.arcsin(np.linspace(-1, 1, rows + 1)))
    image = axes.pcolormesh(longitudes, latitudes, np.roll(values, -first_column, axis=1)[:, :width], **colours)
    across, up = ANGLE_NAMES[frame]
    axes.set(xlabel=f"{across} [deg]", ylabel=f"{up} [deg]")
    axes.set(xlim=longitudes[[-1, 0]], ylim=latitudes[[shown_rows[0], shown_rows[-1] + 1]])
    axes.locator_params(axis="x", steps=[1, 1.5, 3, 6, 10], nbins=8)  # which divide 360
    axes.xaxis.set_major_formatter(lambda longitude, _: f"{longitude % 360:g}")
    axes.figure.colorbar(image, ax=axes)


def draw_footprint(axes: Any, comparison: Comparison) -> None:
    counts = coarsened(comparison.randoms.sky, comparison.randoms.reliable_side())
    _draw_map(axes, np.ma.masked_equal(counts, 0), comparison.frame, vmin=0)
    axes.set_title("footprint: randoms per pixel")


def draw_ratio_on_sky(axes: Any, comparison: Comparison) -> None:
    galaxies_per_random = comparison.galaxies.count / comparison.randoms.count
    side = comparison.randoms.reliable_side(thinning=min(1.0, galaxies_per_random))
    observed = coarsened(comparison.galaxies.sky_map(WEIGHT), side)
    expected = coarsened(comparison.scaled_randoms(), side)
    expected *= observed.sum() / expected.sum()
    ratio = observed / np.ma.masked_less(expected, LEAST_FILLED * np.median(expected[expected > 0]))
    least, greatest = RATIO_LIMITS
    _draw_map(axes, ratio, comparison.frame, cmap="coolwarm", vmin=least, vmax=greatest)
    axes.set_title("galaxies over randoms, weighted")


def _by_redshift(comparison: Comparison) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of some bins, with the galaxies' moments in each, and the weight that the randoms predict."""
    sectors = sector_of_pixel()
    scaled = np.bincount(sectors, comparison.scaled_randoms().ravel(), SECTORS)
    plain = np.bincount(sectors, comparison.randoms.sky_map(WEIGHT).ravel(), SECTORS)
    factors = np.divide(scaled, plain, out=np.zeros(SECTORS), where=plain > 0)

    spans = [census.layers() for census in (comparison.galaxies, comparison.randoms)]
    layers = slice(min(span.start for span in spans), max(span.stop for span in spans))
    redshifts = comparison.distances.redshift(LAYER_EDGES[layers.start : layers.stop + 1])
    steps = np.floor((redshifts[:-1] - redshifts[0]) / max(np.ptp(redshifts), 1e-12) * REDSHIFT_BINS)
    _, firsts = np.unique(steps, return_index=True)
    galaxies = np.add.reduceat(comparison.galaxies.joint[:, layers].sum(axis=2), firsts, axis=1)
    expected = np.add.reduceat(comparison.randoms.joint[WEIGHT, layers] @ factors, firsts)
    expected *= galaxies[WEIGHT].sum() / expected.sum()
    return np.append(redshifts[firsts], redshifts[-1]), galaxies, expected


def draw_redshifts(counts_axes: Any, ratio_axes: Any, comparison: Comparison) -> None:
    edges, galaxies, expected = _by_redshift(comparison)
    widths = np.maximum(np.diff(edges), 1e-12)
    for label, weights in (("galaxies", galaxies[WEIGHT]), ("randoms", expected)):
        counts_axes.stairs(weights / weights.sum() / widths, edges, label=label, linewidth=1.5)
    counts_axes.set(title="n(z), weighted", xlabel="z", ylabel="share per unit z")
    counts_axes.legend()

    has_randoms = expected > 0
    centres = (edges[1:] + edges[:-1])[has_randoms] / 2
    ratio = galaxies[WEIGHT][has_randoms] / expected[has_randoms]
    shot_noise = np.sqrt(galaxies[SQUARES][has_randoms]) / expected[has_randoms]
    ratio_axes.axhline(1, color="grey", linewidth=1)
    ratio_axes.errorbar(centres, ratio, shot_noise, fmt="o", markersize=3)
    ratio_axes.set(title="galaxies over randoms, with shot noise", xlabel="z", xlim=counts_axes.get_xlim())
    ratio_axes.set_ylim(np.clip(ratio_axes.get_ylim(), *RATIO_LIMITS))
