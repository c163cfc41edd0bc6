"""Says in words how an input was understood, and which of that was only assumed."""

from mak_mpi.io.facts import Fact
from mak_mpi.io.simulations.input_facts import InputFacts
from mak_mpi.io.simulations.source import Chunk, Source
from mak_mpi.io.units import unit_name


def _number(fact: Fact[float] | None) -> str:
    return fact.shown_as(f"{fact.value:.6g}") if fact else "unknown"


def description_of(source: Source, facts: InputFacts, rows: Chunk, count: int) -> dict[str, str]:
    sides = " x ".join(f"{side:.10g}" for side in facts.sides)
    description = {
        "format": source.format,
        "files": str(len({piece.path for piece in source.pieces})),
        "rows": str(count),
        "box": facts.box.shown_as(f"{sides} Mpc/h") if facts.box else "unknown",
        "length unit": facts.length.shown_as(unit_name(facts.length.value)),
        "redshift": _number(facts.redshift),
        "Omega_m": _number(facts.omega_m),
        "h": _number(facts.hubble),
    }
    description |= {f"{key} from": fact.shown_as(fact.value) for key, fact in source.columns.items()}
    for key, fact, base in (("mass", facts.mass, "Msun"), ("velocity", facts.speed, "km/s")):
        if key in rows:
            description[f"{key} unit"] = fact.shown_as(unit_name(fact.value, base))
    chosen = [f"{key} from {fact.value}" for key, fact in source.columns.items()]
    return description | {"read": "; ".join([*source.notes, *chosen])}


def assumptions_of(source: Source, facts: InputFacts, rows: Chunk) -> dict[str, str]:
    """By the keys of the description. Each says what to do if it is wrong."""
    candidates: dict[str, tuple[Fact | None, str]] = {
        "length unit": (facts.length, "lengths in Mpc/h: otherwise give --length-unit"),
        "position from": (
            source.columns["position"],
            "that the first three columns are x, y, z: otherwise give --columns",
        ),
        "mass from": (source.columns["mass"], "equal masses: otherwise give --mass-column or --masses"),
        "redshift": (facts.redshift, "redshift 0: otherwise give --redshift"),
        "Omega_m": (facts.omega_m, f"Planck 2015's Omega_m, {facts.omega_m.value:.6g}: otherwise give --omega-m"),
        "mass unit": (facts.mass if "mass" in rows else None, "masses in Msun/h: otherwise give --mass-fraction"),
        "velocity unit": (facts.speed if "velocity" in rows else None, "peculiar velocities in km/s"),
    }
    return {key: text for key, (fact, text) in candidates.items() if fact and fact.is_assumed} | source.assumptions
