"""What earlier runs left in a survey's folder, and whether --resume may replace it. All of this is for one rank."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from mak_mpi.io.outputs.digests import (
    NamedDigest,
    digest_of,
    is_plain_name,
    stored_digests,
    stored_object,
    unchanged_names,
)
from mak_mpi.io.outputs.folder import OutputFolder, unfinished_outputs
from mak_mpi.io.outputs.journal import read_journal
from mak_mpi.survey.job.request import (
    CHECKPOINT,
    DISPLACEMENTS,
    DRAWN,
    LINEAR,
    PICTURE,
    RECORD,
    WINDOW,
    SurveyRequest,
)

OUTPUTS_KEY = "outputs"
CLOCK_SLACK = 2  # seconds, by which a file that was written before the record may seem to be younger
CHANGED = "changed"  # no file has this digest


def list_outputs_in_record(folder: OutputFolder) -> None:
    """Add the other outputs' digests to the record that has just been written, so that a later run can remove them."""
    file = folder.partial[RECORD]
    record = json.loads(file.read_text())
    record[OUTPUTS_KEY] = dict(folder.digests([name for name in folder.partial if name != RECORD]))
    file.write_text(json.dumps(record, indent=1))


def _implied_names(record: dict[str, Any]) -> list[str]:
    names = [DISPLACEMENTS, PICTURE]
    with suppress(LookupError, TypeError):
        names += [entry["output"] for entry in record["galaxies"] + record["randoms"]]
        if record["settings"]["mask"]:
            names.append(DRAWN)
        if record["settings"]["calibration"]:
            names += [LINEAR, WINDOW]
    return list(filter(is_plain_name, names))


def _changed_after(path: Path, other: Path, slack: float = 0) -> bool:
    return os.path.lexists(path) and path.lstat().st_mtime > other.stat().st_mtime + slack


def _implied_outputs(folder: Path, record: dict[str, Any]) -> list[NamedDigest]:
    """Version 0.2.0 stored no digests. There, a file counts as the run's own unless it is younger than the record."""
    outputs = []
    for name in _implied_names(record):
        digest = None if _changed_after(folder / name, folder / RECORD, CLOCK_SLACK) else digest_of(folder / name)
        outputs.append((name, digest or CHANGED))
    return outputs


def finished_outputs(folder: Path) -> list[NamedDigest]:
    """The files of the finished run that the folder holds, if it holds one."""
    record = stored_object(folder / RECORD)
    if record.get("kind") != "survey":
        return []
    outputs = stored_digests(record[OUTPUTS_KEY]) if OUTPUTS_KEY in record else _implied_outputs(folder, record)
    return [*outputs, (RECORD, digest_of(folder / RECORD) or CHANGED)]


def resumes_with_leave_to_replace(folder: Path, request: SurveyRequest, command: str) -> bool:
    """Whether --resume continues a run that was allowed to replace what is in the folder."""
    journal = read_journal(folder / RECORD)
    if journal.command == command and journal.overwrite:
        return True
    checkpoint = folder / CHECKPOINT
    if not (request.is_mak and checkpoint.exists()):
        return False
    # The run that left the checkpoint was allowed to replace all that it found, but not what others have added since.
    ours = unchanged_names(folder, finished_outputs(folder)) + unfinished_outputs(folder / RECORD)
    return not any(_changed_after(folder / name, checkpoint) for name in request.output_names if name not in ours)
