"""Linear power spectra from CAMB, CLASS and the like, brought to z = 0 and to units of h."""

import re
import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from mak_mpi.checks import require_choice, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError, InputWarning
from mak_mpi.io.facts import ASSUMED, FROM_FILE, GIVEN, LARGEST_H, Fact, assumed, given, redshift_at, stated
from mak_mpi.io.text.functions import read_numbers
from mak_mpi.io.text.header import TextHeader
from mak_mpi.io.text.spectrum_columns import USUAL_COLUMNS, spectrum_columns
from mak_mpi.parallel.report import logger

K_UNITS = ("h/Mpc", "1/Mpc")
# Simulation suites reach 0.6 and 1. Planck's sigma8 is below this range from z = 0.8 on.
LEAST_SIGMA8 = 0.55
GREATEST_SIGMA8 = 1.3
HIGHEST_REDSHIFT = 1e6


class _UnitSpellings(NamedTuple):
    """Patterns for a unit with and without h, in a line that is stripped of spaces, brackets and TeX."""

    with_h: str
    without_h: str


_K_SPELLINGS = _UnitSpellings(with_h="h/mpc|hmpc-1|k/h|khmpc", without_h="1/mpc|mpc-1|invmpc")
_POWER_SPELLINGS = _UnitSpellings(with_h="mpc/h3|mpc3/h3|mpc3h-3|h-3mpc3|h-1mpc3|mpch-13|mpch3", without_h="mpc3")
_DECORATION = re.compile(r"[\s^*{}()\[\]$\\_]")
_UNIT_OF_H0 = re.compile(r"km/?s(-1)?/?mpc(-1)?")


@dataclass(frozen=True)
class TableFacts:
    """What the user says of a table. `omega_m` is for the growth since its redshift."""

    redshift: float | None = None
    units: str | None = None
    hubble: float | None = None
    omega_m: float = PLANCK15_OMEGA_M

    def __post_init__(self) -> None:
        if self.redshift:
            require_number("the table's redshift", self.redshift, above=-1)
        if self.units:
            require_choice("the table's units", self.units, K_UNITS)
        if self.hubble is not None:
            require_number("the table's h", self.hubble, above=0, most=LARGEST_H)


@dataclass(frozen=True)
class _SpectrumUnits:
    k_lacks_h: bool
    power_lacks_h: bool
    origin: str

    def __str__(self) -> str:
        k_unit = "1/Mpc" if self.k_lacks_h else "h/Mpc"
        length_unit = "Mpc" if self.power_lacks_h else "(Mpc/h)"
        return f"k in {k_unit}, P in {length_unit}^3 ({self.origin})"


@dataclass(frozen=True)
class _ConvertedTable:
    """The spectrum at z = 0, the redshift that the table was for, and a line that says how it was understood."""

    spectrum: LinearSpectrum
    redshift: Fact[float]
    account: str


def _lacks_h(header: TextHeader, spellings: _UnitSpellings) -> bool | None:
    """By the last line that says, since the columns' labels come last. None if no line does."""
    for line in reversed(header.text.lower().splitlines()):
        bare = _DECORATION.sub("", line)
        bare = _UNIT_OF_H0.sub("", bare)
        if "pivot" in bare:  # the primordial spectrum's pivot is in 1/Mpc, whatever the table's unit
            continue
        if re.search(spellings.with_h, bare):
            return False
        if re.search(spellings.without_h, bare):
            return True
    return None


def _units_of(header: TextHeader, user: TableFacts) -> _SpectrumUnits:
    """A header that gives the unit of only one column gives that of the other too."""
    if user.units:
        lacks_h = user.units == "1/Mpc"
        return _SpectrumUnits(lacks_h, lacks_h, GIVEN)
    k_lacks_h = _lacks_h(header, _K_SPELLINGS)
    power_lacks_h = _lacks_h(header, _POWER_SPELLINGS)
    if k_lacks_h is None:
        k_lacks_h = power_lacks_h
    if k_lacks_h is None:
        return _SpectrumUnits(k_lacks_h=False, power_lacks_h=False, origin=ASSUMED)
    if power_lacks_h is None:
        power_lacks_h = k_lacks_h
    return _SpectrumUnits(k_lacks_h, power_lacks_h, FROM_FILE)


def _hubble_of(path: Path, header: TextHeader, user: TableFacts, units: _SpectrumUnits) -> Fact[float]:
    hubble = given(user.hubble) or stated(header.hubble())
    if hubble is None or hubble.value == 0:
        raise InputError(f"{path} has {units}, but does not give h. Give --pk-hubble, or correct that with --pk-units.")
    return hubble


def _redshift_of(path: Path, header: TextHeader, user: TableFacts) -> Fact[float]:
    in_header = stated(header.redshift()) or stated(redshift_at(header.scale_factor()))
    redshift = given(user.redshift) or in_header or assumed(0.0)
    require_number(f"the redshift of {path}", redshift.value, above=-1, most=HIGHEST_REDSHIFT)
    return redshift


def _read(path: Path, user: TableFacts) -> _ConvertedTable:
    columns, header = read_numbers(path)
    chosen = spectrum_columns(path, columns, header)
    k = columns[chosen.k]
    power = columns[chosen.power]
    is_rising = k[0] <= k[-1]
    if not is_rising:
        k = k[::-1].copy()
        power = power[::-1].copy()

    units = _units_of(header, user)
    account = f"{path}: {units}"
    if chosen != USUAL_COLUMNS or len(columns) > 2:
        account += f", from the columns {chosen.k} and {chosen.power} (counted from 0)"
    if units.k_lacks_h or units.power_lacks_h:
        h = _hubble_of(path, header, user, units)
        account += f", h = {h.shown_as(f'{h.value:g}')}"
        if units.k_lacks_h:
            k = k * h.value**-1
        if units.power_lacks_h:
            power = power * h.value**3

    redshift = _redshift_of(path, header, user)
    account += f"; z = {redshift.shown_as(f'{redshift.value:g}')}"
    growth = Background(user.omega_m).growth_at_redshift(redshift.value)
    spectrum = LinearSpectrum(k, power / growth**2, name=str(path))
    return _ConvertedTable(spectrum, redshift, account)


def _doubt(table: _ConvertedTable) -> str | None:
    """What to say if the amplitude is implausible, which is the only sign of a wrong redshift or wrong units."""
    name = table.spectrum.name
    sigma8 = table.spectrum.sigma8()
    if LEAST_SIGMA8 < sigma8 < GREATEST_SIGMA8:
        return None
    if not table.redshift.is_assumed:
        return f"{name} gives sigma8 = {sigma8:.3g} at z = 0. Check its redshift and its units."
    return (
        f"{name} states no redshift, and its sigma8 of {sigma8:.3g} is implausible for z = 0. "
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
    """Read a linear matter power spectrum from a text table, such as CAMB and CLASS write.

    The spectrum is converted to units of h, and scaled to z = 0 by the linear growth factor. What is given here
    overrides the table's header. Any rank may call this function on its own.

    Parameters
    ----------
    path : str or path-like
        A text file with two columns: the wavenumber k, rising or falling, and the power P(k). If its header names
        the columns, they may be in any order, and there may be others.
    redshift : float, optional
        The redshift that the table is for. The default is the header's, or else 0.
    units : {"h/Mpc", "1/Mpc"}, optional
        The unit of k. That of P is then (Mpc/h)^3 or Mpc^3, to match. The default is the header's, or else h/Mpc.
    hubble : float, optional
        The Hubble constant h, in units of 100 km/s/Mpc. It is needed only for a table whose units lack h. The default
        is the header's.
    omega_m : float, default 0.307494
        The density of matter today, over the critical density. It sets the growth since the table's redshift.

    Returns
    -------
    LinearSpectrum
        The spectrum at z = 0, with k in h/Mpc and P in (Mpc/h)^3.

    Warns
    -----
    InputWarning
        If sigma8 at z = 0 is not between 0.55 and 1.3, which suggests a wrong redshift or wrong units.
    """
    table = _read(Path(path), TableFacts(redshift, units, hubble, omega_m))
    doubt = _doubt(table)
    if doubt:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return table.spectrum


def _check_amplitude(table: _ConvertedTable) -> None:
    """An implausible one is refused if the redshift was only assumed, and is otherwise taken at its word."""
    doubt = _doubt(table)
    if doubt is None:
        return
    if table.redshift.is_assumed:
        raise InputError(doubt)
    logger.warning(doubt)


def linear_spectrum(
    table: str | Path | None,
    smooth_table: str | Path | None,
    wiggles: bool,
    user: TableFacts,
    needs_amplitude: bool = True,
) -> LinearSpectrum:
    """For one rank. The spectrum that a command's options ask for, whose origin is logged.

    It is that of `table`, or the built-in one. Without `wiggles` it is that of `smooth_table`, or else is derived from
    the first. If only its shape matters, `needs_amplitude` is False and its sigma8 is not checked.
    """
    reads_smooth_table = bool(smooth_table) and not wiggles
    must_remove_wiggles = not wiggles and not reads_smooth_table
    path = smooth_table if reads_smooth_table else table
    if path:
        converted = _read(Path(path), user)
        if needs_amplitude:
            _check_amplitude(converted)
        spectrum = converted.spectrum
        account = converted.account
    else:
        describes_table = any(fact is not None for fact in (user.redshift, user.units, user.hubble))
        if describes_table and not smooth_table:
            raise InputError("--pk-redshift, --pk-units and --pk-hubble describe a table. Give one with --pk.")
        spectrum = LinearSpectrum.planck15()
        account = "the built-in Planck 2015 spectrum"

    is_table_as_read = bool(path) and not must_remove_wiggles
    if needs_amplitude or is_table_as_read:
        logger.info(f"{account}; sigma8 = {spectrum.sigma8():.3f} at z = 0")
    if must_remove_wiggles:
        return spectrum.without_wiggles()
    return spectrum
