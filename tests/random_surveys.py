"""Seeded random surveys whose galaxies and randoms truly match, made without any of the package's code."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy_healpix import HEALPix
from surveys import cartesian, distance

REDSHIFTS = np.linspace(0, 1, 2001)
FIELD_SIDE = 512.0  # Mpc/h, of the periodic field that clusters the galaxies
FIELD_VOXELS = 64
POOL = 40  # candidates per galaxy, from which clustering and completeness choose
FKP_POWER = 1e4


@cache
def _distances():
    return distance(REDSHIFTS)


def distance_at(z):
    return np.interp(z, REDSHIFTS, _distances())


def redshift_at(r):
    return np.interp(r, _distances(), REDSHIFTS)


def _near(ra, dec, radius):
    centre = cartesian([ra], [dec], [1])[0]
    return lambda ras, decs: cartesian(ras, decs, [1]) @ centre > np.cos(np.radians(radius))


def _wedge(ra, dec, width, height):
    return lambda ras, decs: (np.abs((ras - ra + 180) % 360 - 180) < width / 2) & (np.abs(decs - dec) < height / 2)


def _any_wedge(rng, ra):
    return [_wedge(ra, rng.uniform(-40, 40), rng.uniform(40, 150), rng.uniform(20, 70))]


def _with_holes(rng):
    ra = rng.uniform(0, 360)
    whole = _wedge(ra, 0, 100, 70)
    holes = [_near(ra + rng.uniform(-45, 45), rng.uniform(-30, 30), rng.uniform(2, 12)) for _ in range(5)]
    return [lambda ras, decs: whole(ras, decs) & ~np.any([hole(ras, decs) for hole in holes], axis=0)]


def _apart(rng, count):
    first = rng.uniform(0, 360)
    centres = [(first + 360 * number / count, rng.uniform(-25, 25)) for number in range(count)]
    return [_near(*centre, rng.uniform(22, 35)) for centre in centres]


# Each gives its separate regions, as functions that say which angles lie within.
FOOTPRINTS = {
    "wedge": lambda rng: _any_wedge(rng, rng.uniform(80, 280)),
    "across RA = 0": lambda rng: _any_wedge(rng, rng.uniform(-15, 15)),
    "cap": lambda rng: [_near(rng.uniform(0, 360), rng.uniform(-70, 70), rng.uniform(20, 80))],
    "pole": lambda rng: [_near(0, rng.choice([-90, 90]), rng.uniform(20, 60))],
    "no galactic plane": lambda rng: [lambda ras, decs: decs > 10, lambda ras, decs: decs < -10],
    "whole sky": lambda rng: [lambda ras, decs: np.ones(len(ras), bool)],
    "holes": _with_holes,
    "two regions": lambda rng: _apart(rng, 2),
    "three regions": lambda rng: _apart(rng, 3),
}
# The density, against the distance as a share of the greatest.
PROFILES = {
    "flat": lambda x: 1.0 * (x > 0.3),
    "flux-limited": lambda x: np.exp(-((x / 0.42) ** 1.7)) * (x > 0.08),
    "narrow": lambda x: np.exp(-0.5 * ((x - 0.85) / 0.06) ** 2) * (x > 0.7),
}
WEIGHTINGS = ("none", "fkp", "desi", "boss")


def _lognormal_density(rng):
    """Of galaxies with a bias near 1.5, whose spectrum peaks at k = 0.02 h/Mpc."""
    cell = FIELD_SIDE / FIELD_VOXELS
    along = 2 * np.pi * np.fft.fftfreq(FIELD_VOXELS, cell)
    k = np.sqrt(along[:, None, None] ** 2 + along[:, None] ** 2 + along[: FIELD_VOXELS // 2 + 1] ** 2)
    power = 8e4 * (k / 0.02) / (1 + (k / 0.02) ** 2) ** 1.2 * np.exp(-((k * cell / 2) ** 2))
    noise = np.fft.rfftn(rng.normal(size=(FIELD_VOXELS,) * 3))
    field = np.exp(np.fft.irfftn(noise * np.sqrt(power / cell**3)))
    return lambda positions: field[tuple((positions // cell).astype(int).T % FIELD_VOXELS)]


def _even_angles(rng, count):
    return rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))


def _angles_within(region, count, rng):
    found = np.empty((2, 0))
    while found.shape[1] < count:
        angles = np.array(_even_angles(rng, 50_000))
        found = np.hstack([found, angles[:, region(*angles)]])
    return found[:, :count]


@dataclass(frozen=True)
class SurveyKind:
    """With a mask, the footprint is made of its pixels, and there are no randoms."""

    footprint: str
    profile: str
    weighting: str
    is_clustered: bool
    has_mask: bool
    galaxy_count: int
    density: float  # at its peak, per (Mpc/h)^3
    randoms_factors: tuple[float, float, float]  # of each region

    @classmethod
    def drawn(cls, rng):
        factors = rng.uniform(8, 20, 3) if rng.random() < 0.6 else np.full(3, rng.choice([3, 10, 10, 15]))
        has_mask = rng.random() < 0.25
        return cls(
            footprint=str(rng.choice(list(FOOTPRINTS))),
            profile=str(rng.choice(list(PROFILES))),
            weighting=str(rng.choice(WEIGHTINGS[:2] if has_mask else WEIGHTINGS)),  # a mask holds the completeness
            is_clustered=rng.random() < 0.5,
            has_mask=has_mask,
            galaxy_count=int(rng.integers(500, 1500)),
            density=float(f"{10 ** rng.uniform(-3.7, -2.8):.2g}"),
            randoms_factors=tuple(factors.round(1).tolist()),
        )


class RandomSurvey:
    """Its `galaxies` and `randoms` are tables with RA, DEC and Z, in which the regions are mixed."""

    def __init__(self, kind, rng):
        self.kind = kind
        self._rng = rng
        self._pixels = HEALPix(int(rng.choice([16, 32, 64])), str(rng.choice(["ring", "nested"])))
        self._regions = FOOTPRINTS[kind.footprint](rng)
        self._profile = PROFILES[kind.profile]
        probes = _even_angles(rng, 100_000)
        sky_shares = np.array([region(*probes).mean() for region in self._regions])

        self._steps = np.linspace(0, 1, 1001)
        self._within = np.cumsum(self._profile(self._steps) * self._steps**2) / len(self._steps)
        self.far = np.cbrt(kind.galaxy_count / (4 * np.pi * sky_shares.sum() * kind.density * self._within[-1]))
        self.near = self.far * self._steps[np.argmax(self._within > 0)]
        self.volume = 4 / 3 * np.pi * sky_shares.sum() * (self.far**3 - self.near**3)

        counts = kind.galaxy_count * sky_shares / sky_shares.sum()
        self.galaxies = self._weighted(self._chosen(self._candidates(POOL * counts)), are_galaxies=True)
        self.randoms = None
        if not kind.has_mask:
            randoms = self._candidates(counts * kind.randoms_factors[: len(counts)])
            self.randoms = self._weighted(randoms, are_galaxies=False)

    def _pixel_centres(self, ra, dec):
        numbers = self._pixels.lonlat_to_healpix(ra * units.deg, dec * units.deg)
        return [angle.deg for angle in self._pixels.healpix_to_lonlat(numbers)]

    def _as_masked(self, region):
        return (lambda ra, dec: region(*self._pixel_centres(ra, dec))) if self.kind.has_mask else region

    def completeness(self, ra, dec):
        if self.kind.has_mask:
            ra, dec = self._pixel_centres(ra, dec)
        elif self.kind.weighting in ("none", "fkp"):
            return np.ones(len(ra))
        return 0.75 + 0.25 * np.sin(np.radians(3 * ra)) * np.cos(np.radians(dec))

    def mask_at(self, ra, dec):
        is_inside = np.any([self._as_masked(region)(ra, dec) for region in self._regions], axis=0)
        return is_inside * self.completeness(ra, dec)

    def write_mask(self, path):
        centres = [angle.deg for angle in self._pixels.healpix_to_lonlat(np.arange(self._pixels.npix))]
        table = fits.BinTableHDU.from_columns([fits.Column("T", "E", array=self.mask_at(*centres))])
        table.header.update(ORDERING=self._pixels.order.upper(), COORDSYS="C", NSIDE=self._pixels.nside)
        table.writeto(path)

    def _candidates(self, counts):
        rng = self._rng
        pairs = zip(self._regions, counts, strict=True)
        angles = np.hstack([_angles_within(self._as_masked(region), round(count), rng) for region, count in pairs])
        ra, dec = rng.permutation(angles, axis=1)
        r = self.far * np.interp(rng.random(len(ra)) * self._within[-1], self._within, self._steps)
        return Table({"RA": ra, "DEC": dec, "Z": redshift_at(r)})

    def _chosen(self, candidates):
        chances = self.completeness(candidates["RA"].data, candidates["DEC"].data)
        if self.kind.is_clustered:
            chances *= _lognormal_density(self._rng)(positions_in(candidates))
        return candidates[self._rng.random(len(chances)) < chances / chances.mean() / POOL]

    def _weighted(self, table, are_galaxies):
        count = len(table)
        weighting = self.kind.weighting
        table["ID"] = 2**62 + np.arange(count)
        if weighting != "none":
            density = self.kind.density * self._profile(distance_at(table["Z"]) / self.far)
            table["WEIGHT_FKP"] = 1 / (1 + FKP_POWER * density)
        upweight = 1 / self.completeness(table["RA"].data, table["DEC"].data) if are_galaxies else np.ones(count)
        if weighting == "desi":
            table["WEIGHT"] = upweight * (self._rng.random(count) > 0.02)
        if weighting == "boss" and are_galaxies:
            table["WEIGHT_SYSTOT"] = upweight
            table["WEIGHT_CP"] = 1.0 + (self._rng.random(count) < 0.05)
            table["WEIGHT_NOZ"] = 1.0 + (self._rng.random(count) < 0.02)
        return table


def positions_in(table):
    return cartesian(np.asarray(table["RA"]), np.asarray(table["DEC"]), distance_at(np.asarray(table["Z"])))
