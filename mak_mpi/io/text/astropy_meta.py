"""The YAML in which astropy describes a table's columns: an ECSV file's header, and metadata in HDF5 and Parquet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

# The table's own `meta` may be long, and says nothing of the columns.
_OTHER_ENTRIES = re.compile(r"(?m)^(?:meta|schema):.*(?:\n(?:[ \t-].*)?$)*")
_NAME_AND_UNIT = re.compile(r"name: *([^,\n]+)(?:,|\n) *unit: *([^,}\n]+)")


@dataclass(frozen=True)
class AstropyMeta:
    """`units` and `datatypes` are by the column's name. `delimiter` is "" unless one is stated."""

    units: dict[str, str] = field(default_factory=dict)
    datatypes: dict[str, str] = field(default_factory=dict)
    delimiter: str = ""


def _stated(columns: Sequence[dict[str, Any]], key: str) -> dict[str, str]:
    return {str(column["name"]): column[key] for column in columns if isinstance(column.get(key), str)}


def astropy_meta(text: str) -> AstropyMeta:
    """Of YAML that an edit has broken, the units that can still be seen."""
    if "datatype" not in text:
        return AstropyMeta()
    import yaml  # which astropy always brings

    try:
        # This loader makes nothing but strings, lists and dictionaries, whatever the tags say.
        tree = yaml.load(_OTHER_ENTRIES.sub("", text), yaml.BaseLoader)
        columns = tree["datatype"]
        return AstropyMeta(_stated(columns, "unit"), _stated(columns, "datatype"), str(tree.get("delimiter", "")))
    except (yaml.YAMLError, LookupError, TypeError, AttributeError, RecursionError):
        return AstropyMeta(units=dict(_NAME_AND_UNIT.findall(text)))


def ecsv_meta(lines: Sequence[str]) -> AstropyMeta:
    """From the lines at the top of a text file. Those that start with ## are comments."""
    comments = [line for line in lines if line.startswith("#") and not line.startswith(("##", "# %ECSV"))]
    return astropy_meta("\n".join(line[1:].removeprefix(" ") for line in comments))
