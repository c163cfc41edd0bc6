"""Linear power spectra from CAMB, CLASS and the like, brought to z = 0 and to units of h."""

import re
import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mak_mpi.checks import require_choice, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError, InputWarning
from mak_mpi.io.facts import Fact, assumed, given, redshift_at, stated
from mak_mpi.io.text.functions import read_numbers
from mak_mpi.io.text.header import Header
from mak_mpi.parallel.report import logger

K_UNITS = ("h/Mpc", "1/Mpc")
PLAUSIBLE_SIGMA8 = (0.55, 1.3)  # simulation suites reach 0.6 and 1; Planck's is below this range from z = 0.8 on
# What marks k and P as being in units of h, and what marks them as lacking it.
_K_MARKS = ("h/mpc|hmpc-1|k/h|khmpc", "1/mpc|mpc-1|invmpc")
_POWER_MARKS = ("mpc/h3|mpc3/h3|mpc3h-3|h-3mpc3|h-1mpc3|mpch-13|mpch3", "mpc3")


@dataclass(frozen=True)
class TableFacts:
    """What the user says of a table. `omega_m` is for the growth since its redshift."""

    redshift: float | None = None
    units: str | None = None
    hubble: float | None = None
    omega_m: float = PLANCK15_OMEGA_M

    def __post_init__(self) -> None:
        require_number("the table's redshift", self.redshift or 0, above=-1)
        require_choice("the table's units", self.units or K_UNITS[0], K_UNITS)
        require_number("the table's h", 1 if self.hubble is None else self.hubble, above=0, most=10)


def _lacks_h(header: Header, marks: tuple[str, str]) -> bool | None:
    """By the last line that says, since the columns' labels come last."""
    for line in reversed(header.text.lower().splitlines()):
        bare = re.sub(r"km/?s(-1)?/?mpc(-1)?", "", re.sub(r"[\s^*{}()\[\]$\\_]", "", line))
        for lacks_h, mark in enumerate(marks):
            if "pivot" not in bare and re.search(mark, bare):
                return bool(lacks_h)
    return None


def _powers_of_h(path: Path, header: Header, user: TableFacts) -> tuple[float, float, str]:
    """The factors that bring k and P to units of h, and words for them."""
    if user.units:
        k_lacks_h = power_lacks_h = user.units == "1/Mpc"
        origin = "given"
    else:
        in_k, in_power = _lacks_h(header, _K_MARKS), _lacks_h(header, _POWER_MARKS)
        k_lacks_h = bool(in_power if in_k is None else in_k)
        power_lacks_h = k_lacks_h if in_power is None else in_power
        origin = "assumed" if in_k is None and in_power is None else "from the file"
    words = f"k in {K_UNITS[k_lacks_h]}, P in {'Mpc' if power_lacks_h else '(Mpc/h)'}^3 ({origin})"
    if not (k_lacks_h or power_lacks_h):
        return 1.0, 1.0, words
    if not (h := given(user.hubble) or stated(header.hubble() or None)):
        raise InputError(f"{path} has {words}, but does not give h. Give --pk-hubble, or correct that with --pk-units.")
    return h.value**-k_lacks_h, h.value ** (3 * power_lacks_h), f"{words}, h = {h.shown_as(f'{h.value:g}')}"


def _read(path: Path, user: TableFacts) -> tuple[LinearSpectrum, Fact[float], str]:
    columns, header = read_numbers(path)
    if len(columns) != 2:
        raise InputError(f"{path} has {len(columns)} columns. Give the matter power table, with only k and P(k).")
    k, power = columns[:, :: 1 if columns[0, 0] <= columns[0, -1] else -1]
    k_factor, power_factor, units = _powers_of_h(path, header, user)
    redshift = (
        given(user.redshift) or stated(header.redshift()) or stated(redshift_at(header.scale_factor())) or assumed(0.0)
    )
    require_number(f"the redshift of {path}", redshift.value, above=-1, most=1e6)
    growth = Background(user.omega_m).growth(1 / (1 + redshift.value))
    spectrum = LinearSpectrum(k * k_factor, power * power_factor / growth**2, name=str(path))
    return spectrum, redshift, f"{path}: {units}; z = {redshift.shown_as(f'{redshift.value:g}')}"


def _doubt(spectrum: LinearSpectrum, redshift: Fact[float]) -> str | None:
    sigma8 = spectrum.sigma8()
    if PLAUSIBLE_SIGMA8[0] < sigma8 < PLAUSIBLE_SIGMA8[1]:
        return None
    if not redshift.is_assumed:
        return f"{spectrum.name} gives sigma8 = {sigma8:.3g} at z = 0. Check its redshift and its units."
    return (
        f"{spectrum.name} states no redshift, and its sigma8 of {sigma8:.3g} is implausible for z = 0. "
        "Give --pk-redshift, even if it is 0, and check --pk-units."
    )


def read_linear_spectrum(
    path: str | PathLike[str],
    *,
    redshift: float | None = None,
    units: str | None = None,
    hubble: float | None = None,
    omega_m: float = PLANCK15_OMEGA_M,
) -> LinearSpectrum:
    """A table of k and P(k), scaled to z = 0 by the growth for `omega_m`. An implausible sigma8 gives an InputWarning.

    The table's `redshift`, its `units` (h/Mpc or 1/Mpc) and its h override its header.
    """
    spectrum, written_at, _ = _read(Path(path), TableFacts(redshift, units, hubble, omega_m))
    if doubt := _doubt(spectrum, written_at):
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return spectrum


def linear_spectrum(
    table: str | Path | None,
    smooth_table: str | Path | None,
    wiggles: bool,
    user: TableFacts,
    needs_amplitude: bool = True,
) -> LinearSpectrum:
    """For one rank. The table or the built-in spectrum; without wiggles, its smooth partner, given or derived."""
    is_partner = bool(smooth_table) and not wiggles
    path = smooth_table if is_partner else table
    if path:
        spectrum, redshift, account = _read(Path(path), user)
        if needs_amplitude and (doubt := _doubt(spectrum, redshift)):
            if redshift.is_assumed:
                raise InputError(doubt)
            logger.warning(doubt)
    elif (user.redshift, user.units, user.hubble) != (None, None, None) and not smooth_table:
        raise InputError("--pk-redshift, --pk-units and --pk-hubble describe a table. Give one with --pk.")
    else:
        spectrum, account = LinearSpectrum.planck15(), "the built-in Planck 2015 spectrum"
    if needs_amplitude or (path and (wiggles or is_partner)):
        logger.info(f"{account}; sigma8 = {spectrum.sigma8():.3f} at z = 0")
    return spectrum if wiggles or is_partner else spectrum.without_wiggles()
