"""Choosing a table's columns, by the user's word or by their names."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import ASSUMED, Fact, stated
from mak_mpi.io.labels import (
    IDS,
    MASSES,
    PARENTS,
    POSITIONS,
    VELOCITIES,
    find_column,
    find_triple,
    listing,
    logarithm_base,
    mass_name,
    names_of,
    sky_names,
    stated_unit,
)
from mak_mpi.io.simulations.source import Chunk, ReadOptions, Source
from mak_mpi.io.units import mass_unit_from_text, speed_unit_from_text, unit_from_text

TABLE_OPTIONS = {"columns", "mass_column", "hosts_only"}

# For each key of a Chunk, and "parent", the columns to look for in order of preference: by name, or by number.
Names = Mapping[str, Sequence[Sequence[str | int]]]


def named(**choices: str) -> dict[str, list[list[str]]]:
    """From names between spaces. Positions and velocities are columns of vectors."""
    return {
        key: [
            [f"{name}[{axis}]" for axis in range(3)] if key in ("position", "velocity") else [name]
            for name in names.lower().split()
        ]
        for key, names in choices.items()
    }


USUAL: Names = {
    "position": POSITIONS,
    "velocity": VELOCITIES,
    **named(mass=" ".join(MASSES), id=" ".join(IDS), parent=" ".join(PARENTS)),
}


class Columns:
    """`chosen` maps the keys of `wanted` to column numbers. `units` has what the file states beside each label."""

    def __init__(
        self,
        path: Path,
        labels: Sequence[str],
        selection: ReadOptions,
        wanted: Names = USUAL,
        units: Sequence[str] = (),
    ) -> None:
        self._path, self._wanted = path, wanted
        self._labels, self._names = [label.strip() for label in labels], names_of(labels)
        self._units = list(units) or [""] * len(labels)
        self.chosen: dict[str, list[int]] = {}
        self._origins: dict[str, str] = {}
        self.host_marker = -1
        self._choose_positions(selection.columns)
        if selection.mass_column is not None:
            self._take("mass", [find_column(path, self._labels, selection.mass_column, "--mass-column")], "given")
        elif not selection.equal_masses:
            self._choose_mass()
        self._choose("id")
        if selection.velocities:
            self._choose("velocity")
        if not self._choose("parent") and selection.hosts_only and "parent" in wanted:
            raise InputError(
                f"{path} has no column that names a halo's host ({', '.join(PARENTS)}). Drop --hosts-only."
            )
        self._mass_base = logarithm_base(*self._about("mass")) if "mass" in self.chosen else None

    def _take(self, key: str, numbers: list[int], origin: str) -> None:
        self.chosen[key], self._origins[key] = numbers, origin

    def _choose(self, key: str, names: list[str] | None = None) -> bool:
        names = names or self._names
        is_usual = self._wanted.get(key) is USUAL[key]
        for option in self._wanted.get(key, ()):
            if not all(isinstance(name, int) or name in names for name in option):
                continue
            if key in ("position", "mass"):
                numbers = [find_column(self._path, names, name, "--columns or --mass-column") for name in option]
            else:
                numbers = [name if isinstance(name, int) else names.index(name) for name in option]
            self._take(key, numbers, "inferred: a usual name" if is_usual else "from the file")
            return True
        return False

    def _choose_mass(self) -> None:
        if not self._choose("mass"):
            self._choose("mass", [mass_name(label) for label in self._labels])

    def _choose_positions(self, wanted: Sequence[str | int] | None) -> None:
        if wanted is not None:
            return self._take("position", find_triple(self._path, self._labels, wanted), "given")
        if self._choose("position"):
            return None
        if len(self._names) >= 3 and not any(self._names):
            return self._take("position", [0, 1, 2], ASSUMED)
        if angles := sky_names(self._names):
            raise InputError(
                f"{self._path} is a survey: it has angles on the sky ({', '.join(angles)}), not positions in a box. "
                "Give it to the survey command. Use --columns only if three of its columns are Cartesian."
            )
        raise InputError(
            f"cannot tell which columns of {self._path} are x, y and z: {listing(self._labels)}. Use --columns."
        )

    def _about(self, key: str) -> tuple[str, str]:
        """The label and the stated unit of its first column."""
        number = self.chosen[key][0]
        return self._labels[number], stated_unit(self._labels[number], self._units[number])

    def describe(self, source: Source) -> None:
        """Record the choice, and the units that the columns state."""
        for key, numbers in self.chosen.items():
            text = ", ".join(self._labels[number] or f"column {number}" for number in numbers)
            text = text.partition("[")[0] if text.endswith("[2]") and len(numbers) == 3 else text
            is_logarithm = key == "mass" and self._mass_base
            source.columns[key] = Fact(text + ", a logarithm" * bool(is_logarithm), self._origins[key])
        self._describe_lengths(source)
        if "mass" in self.chosen:
            label, unit = self._about("mass")
            source.mass = stated(mass_unit_from_text(unit or label)) or source.mass
        if "velocity" in self.chosen and (text := self._about("velocity")[1]) and not source.speed:
            source.speed = stated(speed_unit_from_text(text))
            source.lacks_speed = "" if source.speed else f"they are in {text}. Convert them to km/s"

    def _describe_lengths(self, source: Source) -> None:
        texts = [stated_unit(self._labels[number], self._units[number]) for number in self.chosen["position"]]
        units = {unit_from_text(text) for text in texts}
        if len(units) > 1:
            raise InputError(f"the position columns of {self._path} state different units. Convert them to one.")
        source.length = stated(units.pop()) or source.length
        if self._units[self.chosen["position"][0]] or "pc" in texts[0].lower():
            source.length_must_be_found = True

    def chunk(self, values: dict[int, np.ndarray]) -> Chunk:
        """From each chosen column's values."""
        chunk = {
            key: np.column_stack([values[number] for number in numbers]) if len(numbers) > 1 else values[numbers[0]]
            for key, numbers in self.chosen.items()
        }
        if self._mass_base:
            chunk["mass"] = self._mass_base ** chunk["mass"].astype(np.float64)
        if "parent" in chunk:
            parent = chunk.pop("parent")
            chunk["is_host"] = (parent == self.host_marker) | (parent >= 2.0**64)  # or -1, written as unsigned
        return chunk
