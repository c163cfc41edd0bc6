"""Abacus's two ways to pack a particle's position x and velocity v, in a box of side L that is centred on 0.

*rvint* has a signed 32-bit word w for each axis. Its high 20 bits are the position, and its low 12 the velocity:

    x = (w >> 12) L / 10^6,    v = ((w & 0xFFF) - 2048) 6000 / 2048 km/s

*pack9* has rows of nine bytes, which hold six 12-bit fields s0 to s5, each with 2048 added. A row whose first byte is
0xFF is no particle, but the header of a cell. It gives the number of cells per side n = s1 + 2000, a scale of
velocities V = s2 + 2000, and the cell's indices c = (s3, s4, s5) + 2000. The particles below it have

    x = ((c + 1/2 + (s0, s1, s2) / 2000) / n - 1/2) L,    v = (s3, s4, s5) V / (2000 n) VelZSpace_to_kms
"""

from typing import NamedTuple

import numpy as np

from mak_mpi.io.simulations.source import Chunk

FIELD_BITS = 12
FIELD_MASK = 0xFFF
FIELD_ZERO = 2048  # what a field holds for 0

RVINT_WORDS = 3
RVINT_STEPS_PER_BOX = 1e6
RVINT_GREATEST_SPEED = 6000  # km/s

PACK9_BYTES = 9
PACK9_CELL_MARK = 0xFF
PACK9_HEADER_ZERO = 2000.0  # what is added to the fields of a cell's header
PACK9_STEPS_PER_CELL = 2000

LATTICE_BITS = np.uint64(0x7FFF7FFF7FFF)  # of a PID: three indices of 15 bits. The rest are flags and a density.


class AbacusScales(NamedTuple):
    """The header's BoxSize, VelZSpace_to_kms and ParticleMassHMsun, which turn stored numbers into physical ones."""

    box: float
    km_per_s: float
    particle_mass: float


def unpack_rvint(words: np.ndarray, scales: AbacusScales) -> Chunk:
    return {
        "position": (words >> FIELD_BITS) * (scales.box / RVINT_STEPS_PER_BOX),
        "velocity": ((words & FIELD_MASK) - FIELD_ZERO) * RVINT_GREATEST_SPEED / FIELD_ZERO,
    }


def is_cell_header(rows: np.ndarray) -> np.ndarray:
    return rows[:, 0] == PACK9_CELL_MARK


def _pack9_fields(rows: np.ndarray) -> np.ndarray:
    """s0 to s5 of each row. Three bytes make two fields, which share the middle byte."""
    first_byte, middle_byte, last_byte = rows.reshape(-1, 3, 3).astype(np.int16).transpose(2, 0, 1)
    even_fields = (first_byte << 4) | (middle_byte & 0x0F)
    odd_fields = ((middle_byte & 0xF0) << 4) | last_byte
    return np.stack([even_fields, odd_fields], axis=-1).reshape(-1, 6) - FIELD_ZERO


def unpack_pack9(rows: np.ndarray, is_wanted: np.ndarray, scales: AbacusScales) -> Chunk:
    """The wanted particles among (N, 9) bytes, the first row of which is a cell's header."""
    is_header = is_cell_header(rows)
    headers = _pack9_fields(rows[is_header]) + PACK9_HEADER_ZERO
    own_header = headers[np.cumsum(is_header)[is_wanted] - 1]
    cells_per_side = own_header[:, 1:2]
    velocity_scale = own_header[:, 2:3]
    cell_indices = own_header[:, 3:]

    fields = _pack9_fields(rows[is_wanted])
    position_steps = fields[:, :3]
    velocity_steps = fields[:, 3:]
    return {
        "position": ((cell_indices + 0.5 + position_steps / PACK9_STEPS_PER_CELL) / cells_per_side - 0.5) * scales.box,
        "velocity": velocity_steps * velocity_scale / (PACK9_STEPS_PER_CELL * cells_per_side) * scales.km_per_s,
    }
