"""Says in words how an input was understood, and which of that was only assumed."""

from mak_mpi.io.facts import Fact
from mak_mpi.io.simulations.input_facts import InputFacts
from mak_mpi.io.simulations.source import Chunk, Source
from mak_mpi.io.units import Unit, unit_name

_UNKNOWN = "unknown"


def _number_text(fact: Fact[float] | None) -> str:
    return fact.shown_as(f"{fact.value:.6g}") if fact else _UNKNOWN


def _unit_text(fact: Fact[Unit], base: str) -> str:
    return fact.shown_as(unit_name(fact.value, base))


def _box_text(facts: InputFacts) -> str:
    if facts.box is None:
        return _UNKNOWN
    sides = " x ".join(f"{side:.10g}" for side in facts.sides)
    return facts.box.shown_as(f"{sides} Mpc/h")


def description_of(source: Source, facts: InputFacts, rows: Chunk, total_rows: int) -> dict[str, str]:
    """Each fact with its origin. Results store this, so its keys and their order are part of their format."""
    files = {piece.path for piece in source.pieces}
    description = {
        "format": source.format,
        "files": str(len(files)),
        "rows": str(total_rows),
        "box": _box_text(facts),
        "length unit": _unit_text(facts.length, "Mpc"),
        "redshift": _number_text(facts.redshift),
        "Omega_m": _number_text(facts.omega_m),
        "h": _number_text(facts.hubble),
    }
    for key, column in source.columns.items():
        description[f"{key} from"] = column.shown_as(column.value)
    if "mass" in rows:
        description["mass unit"] = _unit_text(facts.mass, "Msun")
    if "velocity" in rows:
        description["velocity unit"] = _unit_text(facts.speed, "km/s")
    chosen_columns = [f"{key} from {column.value}" for key, column in source.columns.items()]
    description["read"] = "; ".join(source.notes + chosen_columns)
    return description


def assumptions_of(source: Source, facts: InputFacts, rows: Chunk) -> dict[str, str]:
    """By the keys of the description. Each says what was assumed and, after a colon, what to do if that is wrong."""
    assumptions = {}
    if facts.length.is_assumed:
        assumptions["length unit"] = "lengths in Mpc/h: otherwise give --length-unit"
    if source.columns["position"].is_assumed:
        assumptions["position from"] = "that the first three columns are x, y, z: otherwise give --columns"
    if source.columns["mass"].is_assumed:
        assumptions["mass from"] = "equal masses: otherwise give --mass-column or --masses"
    if facts.redshift.is_assumed:
        assumptions["redshift"] = "redshift 0: otherwise give --redshift"
    if facts.omega_m.is_assumed:
        assumptions["Omega_m"] = f"Planck 2015's Omega_m, {facts.omega_m.value:.6g}: otherwise give --omega-m"
    if "mass" in rows and facts.mass.is_assumed:
        assumptions["mass unit"] = "masses in Msun/h: otherwise give --mass-fraction"
    if "velocity" in rows and facts.speed.is_assumed:
        assumptions["velocity unit"] = "peculiar velocities in km/s"
    return assumptions | source.assumptions
