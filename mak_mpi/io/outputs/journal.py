"""A folder's *journal*: a hidden file in which a run says what it is doing, for the next run to read if it is killed.

A run that ends by itself removes its journal, unless it leaves the folder half published.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

from mak_mpi.io.outputs.atomic import flush, replacing
from mak_mpi.io.outputs.digests import NamedDigest, stored_digests, stored_object
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.io.outputs.reservation import hidden_beside


def journal_file(marker: Path) -> Path:
    """`marker` is the output whose presence says that the folder is finished."""
    return hidden_beside(marker, "journal")


@dataclass(frozen=True)
class Journal:
    """What one run has declared.

    Attributes
    ----------
    command
        A text that is the same whenever the same command is given.
    overwrite
        Whether the run was allowed to replace what it found.
    outgoing, incoming
        Once it publishes: the earlier run's files, and its own. The folder may hold any of either.
    """

    command: str = ""
    overwrite: bool = False
    outgoing: list[NamedDigest] = field(default_factory=list)
    incoming: list[NamedDigest] = field(default_factory=list)

    def write(self, marker: Path) -> None:
        """For one rank. It is on the disk when this returns."""
        stored = {
            "format_version": FORMAT_VERSION,
            "kind": "journal",
            "command": self.command,
            "overwrite": self.overwrite,
            "outgoing": dict(self.outgoing),
            "incoming": dict(self.incoming),
        }
        with replacing(journal_file(marker)) as partial:
            partial.write_text(json.dumps(stored, indent=1))
            flush(partial)
        flush(marker.parent)


def read_journal(marker: Path) -> Journal:
    """For one rank. Where there is none, it declares nothing."""
    stored = stored_object(journal_file(marker))
    return Journal(
        command=str(stored.get("command", "")),
        overwrite=stored.get("overwrite") is True,
        outgoing=stored_digests(stored.get("outgoing")),
        incoming=stored_digests(stored.get("incoming")),
    )
