"""Which column gives a point's distance. Names mislead, for z and r are also magnitudes, so the values have a say."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.cosmology.distances import LIGHT_SPEED, Distances
from mak_mpi.errors import InputError
from mak_mpi.io.labels import NamedColumn, listing, named_column, names_of, position_names
from mak_mpi.io.tables.table import ColumnValues, Table
from mak_mpi.io.units import UNITS, speed_unit_from_text, unit_from_text
from mak_mpi.survey.catalogs.sample import RowSample

# The usual names of each kind of radial coordinate, in order of preference. Rarer ones come after all of these.
RADIAL = {
    "z": ["z", "redshift", "z_obs", "zobs", "z_spec", "zspec", "z_cmb", "zcmb", "observed_redshift", "z_not4clus"],
    "cz": ["cz", "cz_cmb", "czcmb", "vcmb", "v_cmb"],
    "distance": ["distance", "dist", "comoving_distance", "chi", "d_c", "dc", "r"],
}
_RARER = {
    "z": ["z_rsd", "zrsd", "redshift_obs", "specz", "spec_z", "z_best", "zbest"],
    "cz": ["cz_obs"],
}
_HELIOCENTRIC = {
    "z": ["z_helio", "zhelio", "z_hel", "zhel"],
    "cz": ["cz_helio", "czhelio", "cz_hel", "czhel", "v_helio", "vhelio", "v_hel", "vhel"],
}
_KIND_OF_NAME = {
    name: kind for group in (RADIAL, _RARER, _HELIOCENTRIC) for kind, names in group.items() for name in names
}
_MEANING = {"z": "redshifts", "cz": "velocities in km/s", "distance": "distances in Mpc/h"}

BULK_PERCENTILES = (5, 50, 95)  # so that no outlier has a say
DEEPEST_REDSHIFT = 10.0  # no survey's median is higher, and hardly a galaxy's magnitude is lower
FAINTEST_MAGNITUDE = 32.0
LARGEST_MODULUS = 48.0  # the distance modulus at z = 4
THIN_SHELL = 0.55  # the ratio of its radii; a filled sphere has 5% of its points within 0.37 of its radius
SHALLOWEST_CZ = 100.0  # km/s
FEWEST_ROWS = 10  # from which a spread or a correlation means anything
SAME_REDSHIFT = 2e-4  # allows for rounding, and not for the Sun's motion
SAME_QUANTITY = 0.9  # a correlation that other units and peculiar velocities do not spoil
ROUGH_HUBBLE = 0.7  # for comparing columns, and never for converting one


@dataclass(frozen=True)
class RadialContext:
    """What bears on the choice, besides the file and the user's word on its columns.

    Attributes
    ----------
    asks
        Whether two plausible columns are refused, or only warned of. A shifted copy has moved one of two that were
        equal, and the run that wrote it has asked already.
    """

    distances: Distances
    zrange: tuple[float, float] | None
    is_randoms: bool
    asks: bool

    @property
    def columns_flag(self) -> str:
        return "--randoms-columns" if self.is_randoms else "--columns"


@dataclass(frozen=True)
class RadialQuery:
    """`kind` and `length_unit` are the user's. `angles` name the two other columns, for a message's remedy."""

    context: RadialContext
    kind: str | None
    length_unit: str | None
    angles: tuple[str, str]

    def remedy(self, third: str) -> str:
        return " ".join([self.context.columns_flag, *self.angles, third])


class RadialColumn(NamedTuple):
    column: NamedColumn
    kind: str  # a key of RADIAL
    is_assumed: bool = False
    is_vouched_for: bool = False  # by the user, so that its values need not convince

    @property
    def is_heliocentric(self) -> bool:
        return any(self.column.name in names for names in _HELIOCENTRIC.values())


class RadialChoice(NamedTuple):
    radial: RadialColumn
    warnings: list[str]


def radial_numbers(labels: Sequence[str]) -> list[int]:
    """The columns that have a radial coordinate's name, in order of preference."""
    names = names_of(labels)
    cartesian = position_names(names) or ()  # beside x and y, z is no redshift
    wanted = [name for name in _KIND_OF_NAME if name not in cartesian]
    return [number for usual in wanted for number, name in enumerate(names) if name == usual]


def has_usual_radial(labels: Sequence[str], kind: str | None) -> bool:
    """Whether a column has one of the names in RADIAL, of this kind or of any."""
    names = names_of(labels)
    kinds = list(RADIAL) if kind is None else [kind]
    return any(names[number] in RADIAL[each] for number in radial_numbers(labels) for each in kinds)


def _as_radial(column: NamedColumn, given_kind: str | None) -> RadialColumn:
    if given_kind is not None:
        return RadialColumn(column, given_kind, is_vouched_for=_KIND_OF_NAME.get(column.name) == given_kind)
    if unit_from_text(column.unit):
        return RadialColumn(column, "distance")
    if speed_unit_from_text(column.unit) or column.unit.lower().startswith("km") or column.name.startswith("cz"):
        return RadialColumn(column, "cz")
    if column.name in _KIND_OF_NAME:
        return RadialColumn(column, _KIND_OF_NAME[column.name])
    return RadialColumn(column, "z", is_assumed=True)


def redshift_per_unit(cz_column: NamedColumn) -> float:
    unit = speed_unit_from_text(cz_column.unit)
    return (unit.size if unit else 1.0) / LIGHT_SPEED


def _rough_redshifts(radial: RadialColumn, values: np.ndarray, query: RadialQuery) -> np.ndarray:
    """NaN for what is not above 0."""
    values = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    if radial.kind == "z":
        return values
    if radial.kind == "cz":
        return values * redshift_per_unit(radial.column)
    unit = UNITS[query.length_unit] if query.length_unit else unit_from_text(radial.column.unit) or UNITS["Mpc/h"]
    return query.context.distances.redshift(values * unit.size * ROUGH_HUBBLE**unit.h_power)


def _judged_rows(redshifts: np.ndarray, query: RadialQuery) -> np.ndarray:
    """Those that --zrange keeps, if it keeps any: it may be there to cut a majority of placeholders."""
    nearest, farthest = query.context.zrange or (0, np.inf)
    is_kept = (nearest <= redshifts) & (redshifts <= farthest)
    return is_kept if is_kept.any() else np.isfinite(redshifts)


def _likeness_of_lengths(name: str, low: float, high: float) -> str | None:
    """What else numbers without a unit may be, if they are too small for a survey's distances."""
    if high < DEEPEST_REDSHIFT:
        return "redshifts"
    is_shell = low > THIN_SHELL * high
    if high < FAINTEST_MAGNITUDE and (name == "r" or is_shell):
        return "magnitudes"
    if high < LARGEST_MODULUS and is_shell:
        return "distance moduli"
    return None


def _doubt(radial: RadialColumn, sample: ColumnValues, query: RadialQuery) -> str | None:
    """Why this column is not what its name says, as the end of a sentence. A column without a sample is not doubted."""
    column = radial.column
    has_length_unit = bool(query.length_unit or unit_from_text(column.unit))
    if column.unit.lower().startswith("mag") or (radial.kind == "distance" and column.unit and not has_length_unit):
        return f"is in {column.unit}"
    values = sample.get(column.number, np.empty(0))
    if not len(values):
        return None
    redshifts = _rough_redshifts(radial, values, query)
    if np.isnan(redshifts).all():
        return "has no value above 0"
    if len(values) >= FEWEST_ROWS and values.min() == values.max():
        return f"is {values[0]:.4g} in every row"

    is_judged = _judged_rows(redshifts, query)
    low, median, high = np.percentile(values[is_judged], BULK_PERCENTILES)
    bulk = f"lies mostly between {low:.4g} and {high:.4g}"
    nearest, _ = query.context.zrange or (0, np.inf)
    deepest = max(DEEPEST_REDSHIFT, 2 * nearest)  # a user who asks for such redshifts means them
    if np.median(redshifts[is_judged]) > deepest:
        return f"{bulk}, as magnitudes do" if median < FAINTEST_MAGNITUDE else f"{bulk}, which is too far away"
    likeness = None
    if radial.kind == "cz" and high < SHALLOWEST_CZ:
        likeness = "redshifts"
    if radial.kind == "distance" and not has_length_unit:
        likeness = _likeness_of_lengths(column.name, low, high)
    return likeness and f"{bulk}, as {likeness} do"


class _Agreement(NamedTuple):
    is_equal: bool
    is_in_step: bool


def _agreement(first: RadialColumn, second: RadialColumn, sample: ColumnValues, query: RadialQuery) -> _Agreement:
    ours, theirs = (_rough_redshifts(each, sample[each.column.number], query) for each in (first, second))
    in_both = _judged_rows(ours, query) & np.isfinite(theirs)
    ours = ours[in_both]
    theirs = theirs[in_both]
    if len(ours) < FEWEST_ROWS or np.percentile(np.abs(ours - theirs), 90) < SAME_REDSHIFT:
        return _Agreement(is_equal=True, is_in_step=True)
    both_vary = np.ptp(ours) > 0 and np.ptp(theirs) > 0
    ranks = [np.searchsorted(np.sort(each), each) for each in (ours, theirs)]  # which outliers do not sway
    return _Agreement(is_equal=False, is_in_step=both_vary and np.corrcoef(ranks)[0, 1] > SAME_QUANTITY)


def _rivalry_warnings(
    table: Table, chosen: RadialColumn, rival: RadialColumn, sample: ColumnValues, query: RadialQuery
) -> list[str]:
    """Of two plausible columns. If nothing speaks for the preferred one, the user is asked."""
    if chosen.column.number not in sample or rival.column.number not in sample:
        return []
    agreement = _agreement(chosen, rival, sample, query)
    distance_and_redshift = (chosen.kind == "distance") != (rival.kind == "distance")
    other_frame = rival.is_heliocentric and not chosen.is_heliocentric
    if agreement.is_equal or (agreement.is_in_step and (distance_and_redshift or other_frame)):
        return []
    first = chosen.column.label
    second = rival.column.label
    doubt = f"both {first} and {second} of {table.path} could be the radial coordinate, and they differ"
    remedy = f"Give {query.remedy(chosen.column.argument)}, or {query.remedy(rival.column.argument)}."
    # A distance is derived, and a redshift is measured. And z beside a cz that follows it is the same measurement.
    is_preferable = chosen.kind != rival.kind and (agreement.is_in_step or rival.kind == "distance")
    if is_preferable or not query.context.asks:
        return [f"{doubt}. {first} is used. {remedy}"]
    raise InputError(f"{doubt}. {remedy}")


def _refusal(table: Table, doubts: dict[RadialColumn, str | None], query: RadialQuery) -> InputError:
    findings = "; ".join(
        f"{radial.column.label} does not seem to hold {_MEANING[radial.kind]}, for it {doubt}"
        for radial, doubt in doubts.items()
    )
    message = (
        f"cannot tell the radial coordinate of {table.path} ({listing(table.labels)}): {findings}. Name the right "
        f"column with {query.remedy('COLUMN')}, and say what it holds with --radial z, cz or distance."
    )
    if any(radial.kind == "distance" for radial in doubts):
        message += " For distances in another unit, give --length-unit."
    if query.context.is_randoms:
        message += " Randoms need redshifts of their own, or else give survey a --mask in their place."
    return InputError(message)


def _choose(table: Table, candidates: list[RadialColumn], sample: ColumnValues, query: RadialQuery) -> RadialChoice:
    doubts = {radial: _doubt(radial, sample, query) for radial in candidates}
    plausible = [radial for radial in candidates if not doubts[radial]]
    if not plausible and candidates[0].is_vouched_for:
        return RadialChoice(candidates[0], [])
    if not plausible:
        raise _refusal(table, doubts, query)

    chosen, *rivals = plausible
    warnings = []
    passed_over = [f"{radial.column.label} {doubts[radial]}" for radial in candidates[: candidates.index(chosen)]]
    if passed_over:
        label = chosen.column.label
        warnings.append(
            f"{label} is taken as the radial coordinate of {table.path}, since {' and '.join(passed_over)}. "
            f"Confirm it with {query.remedy(chosen.column.argument)}."
        )
    for rival in rivals:
        warnings += _rivalry_warnings(table, chosen, rival, sample, query)
    return RadialChoice(chosen, warnings)


def _by_values(table: Table, candidates: list[RadialColumn], query: RadialQuery) -> RadialChoice:
    """The top of the file may confirm an only candidate, but a doubt or a choice needs rows from all over."""
    sample = RowSample(table)
    numbers = [radial.column.number for radial in candidates]
    if len(candidates) == 1:
        top = sample.from_top(numbers)
        if not _doubt(candidates[0], top, query):
            return RadialChoice(candidates[0], [])
    return _choose(table, candidates, sample.from_all_over(numbers), query)


def given_radial(table: Table, column: NamedColumn, query: RadialQuery) -> RadialChoice:
    """For one rank. The column that the user named, whose values must suit its name unless --radial is given too."""
    radial = _as_radial(column, query.kind)
    if query.kind is not None:
        return RadialChoice(radial, [])
    return _by_values(table, [radial], query)


def choose_radial(table: Table, query: RadialQuery) -> RadialChoice:
    """For one rank. The best of the columns that have a radial coordinate's name, of which there must be one."""
    columns = [named_column(table.labels, table.units, number) for number in radial_numbers(table.labels)]
    candidates = [_as_radial(column, query.kind) for column in columns]
    of_given_kind = [radial for radial in candidates if radial.is_vouched_for]
    radial, warnings = _by_values(table, of_given_kind or candidates, query)
    if radial.is_heliocentric:
        label = radial.column.label
        warnings.append(
            f"{label} of {table.path} seems to be heliocentric, and is used as it is. Convert it to the frame of the "
            f"CMB, or confirm it with {query.remedy(radial.column.argument)}."
        )
    return RadialChoice(radial, warnings)
