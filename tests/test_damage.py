"""Cut, padded and bit-flipped copies of good files give the right rows or a clear error, in bounded time and memory."""

import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from test_formats import CASES
from writers import COUNT, text

from mak_mpi import InputError, LinearSpectrum, read_catalog, read_linear_spectrum

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.timeout(120)]
TRIALS = 60
MOST_BYTES = 40e6
TEXTS = ["csv", "ecsv", "rockstar ascii", "ahf", "pinocchio"]
BINARIES = ["gadget 1", "gadget 2, big, double", "mp-gadget", "npy", "rvint", "rockstar binary"]
BINARIES += ["tipsy", "tipsy, ChaNGa", "ramses", "ramses, legacy"]


def cut(data, rng):
    return data[: rng.integers(len(data))]


def padded(data, rng):
    filler = bytes([rng.choice(list(b"\0\n \x1a\xff"))])
    return data + filler * rng.choice([1, 4, 100, 5000])


def flipped(data, rng):
    """Half of the flips fall near the top, where headers are."""
    changed = bytearray(data)
    reach = min(len(data), 300) if rng.random() < 0.5 else len(data)
    byte = rng.integers(reach)
    bit = rng.integers(8)
    changed[byte] ^= 1 << bit
    return bytes(changed)


DAMAGES = (cut, padded, flipped)


def peak_bytes():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@contextmanager
def bounded_memory():
    """Linux can forget a process's peak so far. Elsewhere, nothing is bounded."""
    forget = Path("/proc/self/clear_refs")
    if not forget.exists():
        yield
        return
    forget.write_text("5")
    before = peak_bytes()
    yield
    assert peak_bytes() - before < MOST_BYTES


def damaged_reads(folder, read, seed):
    """Yields each kind of damage with what was read in spite of it."""
    rng = np.random.default_rng(seed)
    refusals = 0
    files = sorted(path for path in folder.rglob("*") if path.is_file() and path.stat().st_size)
    with bounded_memory():
        for trial in range(TRIALS):
            victim = files[rng.integers(len(files))]
            damage = DAMAGES[trial % len(DAMAGES)]
            clean = victim.read_bytes()
            victim.write_bytes(damage(clean, rng))
            try:
                yield damage, victim, read()
            except InputError as error:
                refusals += 1
                assert "\n" not in str(error)
                assert str(folder) in str(error) or "--" in str(error)
            victim.write_bytes(clean)
    assert refusals


def rows_of(catalog):
    return {tuple(row) for row in catalog.positions.round(3).tolist()}


def is_rescaled(catalog, clean):
    """A flip in a unit or in h changes all rows alike, and nothing in the file can reveal it."""
    ratio = np.linalg.norm(catalog.positions) / np.linalg.norm(clean.positions)
    return catalog.description != clean.description and np.allclose(catalog.positions, ratio * clean.positions)


@pytest.mark.parametrize("name", BINARIES + TEXTS)
def test_catalogues(name, tmp_path):
    write, options, _ = CASES[name]
    path = Path(write(tmp_path / "data"))
    clean = read_catalog(path, **options)
    for damage, victim, catalog in damaged_reads(tmp_path, lambda: read_catalog(path, **options), seed=len(name)):
        wrong = rows_of(catalog) - rows_of(clean)
        lost = rows_of(clean) - rows_of(catalog)
        assert np.isfinite(catalog.positions).all()
        assert len(catalog.ids) <= COUNT + 1
        if damage is flipped:  # these formats have no checksums, so the one number that was hit may be wrong
            assert (len(wrong) <= 1 and len(lost) <= 1) or is_rescaled(catalog, clean), victim
        elif damage is cut and name in TEXTS:  # nor does text count its rows
            assert len(wrong) <= 1, victim
        else:
            holds_units = victim.suffix in (".param", ".txt")
            assert (not wrong and not lost) or (holds_units and is_rescaled(catalog, clean)), victim


def test_spectra(tmp_path):
    k = np.geomspace(1e-3, 10, 60)
    rows = [f"{each:.6e} {power:.6e}" for each, power in zip(k, LinearSpectrum.planck15()(k), strict=True)]
    path = text(tmp_path / "pk", ["# k/h P", *rows])
    clean = read_linear_spectrum(path)
    for damage, _, spectrum in damaged_reads(tmp_path, lambda: read_linear_spectrum(path), seed=0):
        wrong = set(zip(spectrum.k, spectrum.power, strict=True)) - set(zip(clean.k, clean.power, strict=True))
        most_wrong = 0 if damage is padded else 1
        assert len(wrong) <= most_wrong
