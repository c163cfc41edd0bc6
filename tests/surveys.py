"""Small surveys with known answers."""

import numpy as np
from scipy.integrate import quad

CENTRE = np.array([300.0, 0.0, 0.0])


def in_ball(count, radius, seed):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(count, 3))
    return directions / np.linalg.norm(directions, axis=1)[:, None] * radius * np.cbrt(rng.random((count, 1)))


def sky_points(count, seed, ra=(-30, 30), dec=(-25, 25), z=(0.05, 0.12)):
    """RA, Dec and z, roughly even in volume."""
    rng = np.random.default_rng(seed)
    sines = rng.uniform(*np.sin(np.radians(dec)), count)
    return rng.uniform(*ra, count) % 360, np.degrees(np.arcsin(sines)), np.cbrt(rng.uniform(*np.power(z, 3), count))


def distance(z, omega_m=0.307494):
    nodes = np.linspace(0, np.max(z) * 1.01, 600)
    table = [2997.92458 * quad(lambda x: (omega_m * (1 + x) ** 3 + 1 - omega_m) ** -0.5, 0, end)[0] for end in nodes]
    return np.interp(z, nodes, table)


def cartesian(ra, dec, r):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(ra) * np.cos(dec), np.sin(ra) * np.cos(dec), np.sin(dec)]) * np.asarray(r)[:, None]


def positions_of(ra, dec, z, omega_m=0.307494):
    return cartesian(ra, dec, distance(z, omega_m))


def wavy_survey(count, seed, amplitude=0.6):
    """Clustered galaxies and ten times as many randoms, in a ball that is off the observer."""
    candidates = in_ball(2 * count, 120, seed)
    contrast = amplitude * np.sin(candidates[:, 0] / 20) * np.cos(candidates[:, 1] / 25 + candidates[:, 2] / 30)
    kept = np.random.default_rng(seed).random(len(candidates)) < (1 + contrast) / 2
    return candidates[kept] + CENTRE, in_ball(10 * count, 120, seed + 1000) + CENTRE


def rms(vectors):
    return np.sqrt(np.mean(np.sum(np.square(vectors), axis=-1)))
