"""Choosing the columns of a box's table, by the user's word or by their names."""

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
    components_of,
    find_column,
    find_proxy_column,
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

TABLE_OPTIONS = {"columns", "mass_column", "mass_proxy", "hosts_only"}
VECTOR_KEYS = ("position", "velocity")
UNSIGNED_MINUS_ONE = 2.0**64  # as a float64 holds it

# For each key of a Chunk, and "parent", the columns to look for in order of preference: by name, or by number.
Names = Mapping[str, Sequence[Sequence[str | int]]]


def named(**names_by_key: str) -> dict[str, list[list[str]]]:
    """From names between spaces. Positions and velocities are columns of vectors."""
    wanted = {}
    for key, text in names_by_key.items():
        names = text.lower().split()
        if key in VECTOR_KEYS:
            wanted[key] = [components_of(name) for name in names]
        else:
            wanted[key] = [[name] for name in names]
    return wanted


USUAL: Names = {
    "position": POSITIONS,
    "velocity": VELOCITIES,
    **named(mass=" ".join(MASSES), id=" ".join(IDS), parent=" ".join(PARENTS)),
}


class BoxColumns:
    """The columns that a box reads of a table. `units` has what the file states beside each label.

    Attributes
    ----------
    chosen
        The numbers of the columns, for each key of `wanted` that was found.
    host_marker
        The parent that a halo has if it is a host.
    """

    def __init__(
        self,
        path: Path,
        labels: Sequence[str],
        options: ReadOptions,
        wanted: Names = USUAL,
        units: Sequence[str] = (),
    ) -> None:
        self._path = path
        self._wanted = wanted
        self._labels = [label.strip() for label in labels]
        self._names = names_of(labels)
        self._units = list(units) or [""] * len(labels)
        self._origins: dict[str, str] = {}
        self.chosen: dict[str, list[int]] = {}
        self.host_marker = -1

        self._choose_positions(options.columns)
        self._choose_mass(options)
        if options.mass_proxy is not None:
            self._take("proxy", [find_proxy_column(path, self._labels, options.mass_proxy)], "given")
        self._choose("id", self._names)
        if options.velocities:
            self._choose("velocity", self._names)
        self._choose("parent", self._names)
        if options.hosts_only and "parent" in wanted and "parent" not in self.chosen:
            raise InputError(
                f"{path} has no column that names a halo's host ({', '.join(PARENTS)}). Drop --hosts-only."
            )
        self._mass_base = None  # of the logarithm, if the masses are given as one
        if "mass" in self.chosen:
            self._mass_base = logarithm_base(self._label_of("mass"), self._unit_of("mass"))

    def _take(self, key: str, numbers: list[int], origin: str) -> None:
        self.chosen[key] = numbers
        self._origins[key] = origin

    def _choose(self, key: str, names: list[str]) -> None:
        """Take the first of the wanted choices whose columns are all there, if any is."""
        is_usual = self._wanted.get(key) is USUAL[key]
        for choice in self._wanted.get(key, ()):
            if not all(isinstance(name, int) or name in names for name in choice):
                continue
            if key in ("position", "mass"):  # for these, a name that occurs twice is an error
                numbers = [find_column(self._path, names, name, "--columns or --mass-column") for name in choice]
            else:
                numbers = [name if isinstance(name, int) else names.index(name) for name in choice]
            self._take(key, numbers, "inferred: a usual name" if is_usual else "from the file")
            return

    def _choose_mass(self, options: ReadOptions) -> None:
        if options.mass_column is not None:
            self._take("mass", [find_column(self._path, self._labels, options.mass_column, "--mass-column")], "given")
        elif not options.equal_masses:
            self._choose("mass", self._names)
            if "mass" not in self.chosen:
                self._choose("mass", [mass_name(label) for label in self._labels])

    def _choose_positions(self, given: Sequence[str | int] | None) -> None:
        if given is not None:
            self._take("position", find_triple(self._path, self._labels, given), "given")
            return
        self._choose("position", self._names)
        if "position" in self.chosen:
            return
        if len(self._names) >= 3 and not any(self._names):
            self._take("position", [0, 1, 2], ASSUMED)
            return
        angles = sky_names(self._names)
        if angles:
            raise InputError(
                f"{self._path} is a survey: it has angles on the sky ({', '.join(angles)}), not positions in a box. "
                "Give it to the survey command. Use --columns only if three of its columns are Cartesian."
            )
        raise InputError(
            f"cannot tell which columns of {self._path} are x, y and z: {listing(self._labels)}. Use --columns."
        )

    def _label_of(self, key: str) -> str:
        """That of its first column."""
        return self._labels[self.chosen[key][0]]

    def _unit_of(self, key: str) -> str:
        """What is stated of its first column."""
        number = self.chosen[key][0]
        return stated_unit(self._labels[number], self._units[number])

    def _description_of(self, key: str) -> str:
        numbers = self.chosen[key]
        text = ", ".join(self._labels[number] or f"column {number}" for number in numbers)
        is_one_vector = len(numbers) == 3 and text.endswith("[2]")
        if is_one_vector:
            text, _, _ = text.partition("[")
        if key == "mass" and self._mass_base:
            text += ", a logarithm"
        return text

    def describe(self, source: Source) -> None:
        """Record the choice, and the units that the columns state."""
        for key in self.chosen:
            source.columns[key] = Fact(self._description_of(key), self._origins[key])
        self._describe_lengths(source)
        if "mass" in self.chosen:
            unit = mass_unit_from_text(self._unit_of("mass") or self._label_of("mass"))
            source.mass = stated(unit) or source.mass
        if "velocity" in self.chosen and not source.speed:
            self._describe_speeds(source)

    def _describe_lengths(self, source: Source) -> None:
        numbers = self.chosen["position"]
        units = {unit_from_text(stated_unit(self._labels[number], self._units[number])) for number in numbers}
        if len(units) > 1:
            raise InputError(f"the position columns of {self._path} state different units. Convert them to one.")
        source.length = stated(units.pop()) or source.length
        # A unit that is stated but not understood must not be taken for Mpc/h.
        if self._units[numbers[0]] or "pc" in self._unit_of("position").lower():
            source.length_must_be_found = True

    def _describe_speeds(self, source: Source) -> None:
        text = self._unit_of("velocity")
        if text:
            source.speed = stated(speed_unit_from_text(text))
            source.lacks_speed = "" if source.speed else f"they are in {text}. Convert them to km/s"

    def chunk(self, values: dict[int, np.ndarray]) -> Chunk:
        """From each chosen column's values."""
        chunk = {}
        for key, numbers in self.chosen.items():
            columns = [values[number] for number in numbers]
            chunk[key] = np.column_stack(columns) if len(columns) > 1 else columns[0]
        if self._mass_base:
            chunk["mass"] = self._mass_base ** chunk["mass"].astype(np.float64)
        if "parent" in chunk:
            parent = chunk.pop("parent")
            chunk["is_host"] = (parent == self.host_marker) | (parent >= UNSIGNED_MINUS_ONE)
        return chunk
