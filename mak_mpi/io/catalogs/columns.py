"""Choosing a table's columns by name or number. A column of vectors counts as name[0], name[1], ..."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.source import Chunk, Selection, Source
from mak_mpi.io.labels import IDS, MASSES, PARENTS, POSITIONS, VELOCITIES, split_label
from mak_mpi.io.units import unit_from_text

TABLE_OPTIONS = {"columns", "mass_column", "hosts_only"}


class Columns:
    """`chosen` maps the keys of a Chunk, and "parent", to column numbers."""

    def __init__(self, path: Path, labels: Sequence[str], selection: Selection) -> None:
        self._path, self._labels = path, [label.strip() for label in labels]
        self.names = [split_label(label)[0] for label in labels]
        self.chosen: dict[str, list[int]] = {}
        self.chosen["position"] = self._positions(selection.columns)
        self.host_marker = -1
        if selection.mass_column is not None:
            self.chosen["mass"] = [self._find(selection.mass_column, "--mass-column")]
        elif not selection.equal_masses:
            self._choose("mass", [[name] for name in MASSES])
        self._choose("id", [[name] for name in IDS])
        if selection.velocities:
            self._choose("velocity", VELOCITIES)
        if selection.hosts_only and not self._choose("parent", [[name] for name in PARENTS]):
            raise InputError(
                f"{path} has no column that names a halo's host ({', '.join(PARENTS)}). Drop --hosts-only."
            )

    def _listing(self) -> str:
        named = [label for label in self._labels if label]
        return f"its columns are {', '.join(named[:60])}" if named else f"it has {len(self.names)} unnamed columns"

    def _find(self, wanted: str | int, flag: str) -> int:
        text = str(wanted).strip()
        if text.isdecimal() and int(text) < len(self.names):
            return int(text)
        for names, name in ((self._labels, text), (self.names, split_label(text)[0])):
            if names.count(name) == 1:
                return names.index(name)
            if name in names:
                raise InputError(f"{self._path} has several columns named {text}. Give {flag} by number, from 0.")
        hint = "".join(f" Did you mean {name}?" for name in get_close_matches(text.lower(), self.names, 1))
        raise InputError(f"{self._path} has no column {text}: {self._listing()}, numbered from 0. Fix {flag}.{hint}")

    def _choose(self, key: str, options: list[list[str]]) -> bool:
        for names in options:
            if all(name in self.names for name in names):
                self.chosen[key] = [self._find(name, "--columns or --mass-column") for name in names]
                return True
        return False

    def _positions(self, wanted: Sequence[str | int] | None) -> list[int]:
        if wanted is not None:
            names = [f"{wanted[0]}[{axis}]" for axis in range(3)] if len(wanted) == 1 else wanted
            numbers = [self._find(name, "--columns") for name in names]
            if len(numbers) != 3 or len(set(numbers)) != 3:
                raise InputError("--columns takes three different columns, or one column of vectors.")
            return numbers
        if self._choose("position", POSITIONS):
            return self.chosen["position"]
        if len(self.names) >= 3 and not any(self.names):
            return [0, 1, 2]
        raise InputError(f"cannot tell which columns of {self._path} are x, y and z: {self._listing()}. Use --columns.")

    def describe(self, source: Source, units: Sequence[str] | None = None) -> None:
        """Record the choice, and the unit that the position columns state."""
        for key, numbers in self.chosen.items():
            source.notes.append(f"{key} from column {', '.join(self._labels[n] or str(n) for n in numbers)}")
        numbers = self.chosen["position"]
        stated = {unit_from_text(units[n]) if units and units[n] else split_label(self._labels[n])[1] for n in numbers}
        if len(stated) > 1:
            raise InputError(f"the position columns of {self._path} state different units. Convert them to one.")
        if stated != {None}:
            source.unit, source.unit_reason = stated.pop(), "stated by the columns"
        elif units and units[numbers[0]]:
            source.unit_must_be_found = True

    def chunk(self, values: dict[int, np.ndarray]) -> Chunk:
        """From each chosen column's values."""
        chunk = {
            key: np.column_stack([values[number] for number in numbers]) if len(numbers) > 1 else values[numbers[0]]
            for key, numbers in self.chosen.items()
        }
        if "parent" in chunk:
            parent = chunk.pop("parent")
            chunk["keep"] = (parent == self.host_marker) | (parent >= 2.0**64)  # or -1, written as unsigned
        return chunk
