"""An output folder is one whole run or plainly unfinished, at every step of publishing and whatever it held before."""

import errno
import json
import os
import socket
from argparse import Namespace
from contextlib import ExitStack, suppress

import pytest
from mpi4py import MPI
from steps import before_each_step, content_of, in_view, killed_copies

from mak_mpi import InputError, MakError
from mak_mpi.cli.options import check_output, reserve_output
from mak_mpi.io.outputs.digests import digest_of
from mak_mpi.io.outputs.folder import OutputFolder

ALONE = MPI.COMM_SELF
TOKEN = "0123456789abcdef"
# Each run's outputs, with the marker last. A name that ends in "s" is a folder of parts.
RUNS = {
    "first": ["a", "parts", "only-first", "olds", "marker"],
    "second": ["a", "parts", "only-second", "marker"],
    "third": ["parts", "b", "marker"],
}


def outputs_of(run):
    text = run.encode()
    return {name: {"0": text, "1": text} if name.endswith("s") else text for name in RUNS[run]}


def write(path, content):
    if isinstance(content, dict):
        path.mkdir()
        for name, member in content.items():
            write(path / name, member)
    else:
        path.write_bytes(content)


def recorded(path):
    """As a record would list them. The marker's content names its run."""
    if not (path / "marker").exists():
        return []
    originals = path.parent / "originals" / (path / "marker").read_text()
    return [(member.name, digest_of(member)) for member in originals.iterdir()]


def fill(path, run, overwrite=True, inputs=(), meanwhile=lambda: None):
    originals = path.parent / "originals" / run
    if not originals.exists():
        originals.parent.mkdir(exist_ok=True)
        write(originals, outputs_of(run))
    names = RUNS[run]
    copied = {name: originals / name for name in names if name.endswith("s")}
    folder = OutputFolder(path, names, overwrite, inputs, ALONE, copied, recorded(path))
    with ExitStack() as cleanup:
        reserve_output(Namespace(cleanup=cleanup), ALONE, [path / name for name in names], path / "marker")
        with folder.filling():
            for name, content in outputs_of(run).items():
                write(folder.partial[name], content)
            meanwhile()


def is_whole_or_plainly_unfinished(path):
    seen = in_view(path)
    if "marker" in seen:
        return seen == outputs_of(seen["marker"].decode())
    return any(all(outputs_of(run).get(name) == content for name, content in seen.items()) for run in RUNS)


@pytest.fixture(autouse=True)
def without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)


@pytest.mark.parametrize(("earlier", "links"), [(None, True), (None, False), ("first", True)])
def test_a_kill_at_any_step_and_another_at_any_step_of_the_next_run(earlier, links, tmp_path, monkeypatch):
    def no_link(*_):
        raise OSError(errno.EPERM, "no links here")

    if not links:
        monkeypatch.setattr(os, "link", no_link)
    out = tmp_path / "out"
    if earlier:
        fill(out, earlier)
    with killed_copies(out, tmp_path) as killed_once:
        fill(out, "second", overwrite=bool(earlier))
    assert content_of(out) == outputs_of("second")
    assert sum("marker" not in in_view(copy) and len(in_view(copy)) > 0 for copy in killed_once) >= 3

    for number, copy in enumerate(killed_once):
        assert is_whole_or_plainly_unfinished(copy)
        with killed_copies(copy, tmp_path / "again") as killed_twice:
            fill(copy, "third", overwrite="marker" in in_view(copy))
        assert content_of(copy) == outputs_of("third")
        for again in killed_twice:
            assert is_whole_or_plainly_unfinished(again)
            again = again.rename(tmp_path / f"{again.name}-after-{number}")
            fill(again, "second")
            assert content_of(again) == outputs_of("second")


def test_the_earlier_result_stays_until_every_byte_is_on_the_disk(tmp_path, monkeypatch):
    def note(descriptor):
        if in_view(out) == outputs_of("first"):
            flushed.add(os.fstat(descriptor).st_ino)

    out = tmp_path / "out"
    flushed = set()
    fill(out, "first")
    monkeypatch.setattr(os, "fsync", note)
    fill(out, "second")
    assert {path.stat().st_ino for path in out.rglob("*")} <= flushed


@pytest.mark.parametrize("run", ["second", "third"])
@pytest.mark.parametrize("fault", [OSError(errno.EIO, "failing"), KeyboardInterrupt()])
def test_a_failure_loses_the_earlier_result_only_once_a_new_file_is_there(fault, run, tmp_path):
    def fail_once():
        nonlocal steps_left
        steps_left -= 1
        if steps_left == -1:
            raise fault

    out = tmp_path / "out"
    kept = []
    for failing_step in range(100):
        fill(out, "first")
        assert content_of(out) == outputs_of("first")
        steps_left = failing_step
        with suppress(MakError, KeyboardInterrupt), before_each_step(fail_once):
            fill(out, run)
        if steps_left >= 0:
            break
        assert is_whole_or_plainly_unfinished(out)
        kept.append(in_view(out) == outputs_of("first"))
        assert kept[-1] or in_view(out)[RUNS[run][0]] == outputs_of(run)[RUNS[run][0]]
    assert sum(kept) >= len(RUNS["first"]) and not all(kept)


def test_only_files_that_are_as_a_run_wrote_them_are_removed(tmp_path):
    out = tmp_path / "out"
    fill(out, "first")
    theirs = {"notes": b"mine", ".notes.partial": b"mine", "only-first": b"frist"}
    for name, content in theirs.items():
        write(out / name, content)
    write(out / "olds/notes", b"mine")
    before = content_of(out / "olds")
    with killed_copies(out, tmp_path) as copies:
        fill(out, "second")
    for folder in (out, *copies):
        fill(folder, "third")
        assert content_of(folder) == outputs_of("third") | theirs | {"olds": before}


@pytest.mark.parametrize("target", ["only-first", "olds/0"])
def test_an_input_is_never_removed(target, tmp_path):
    out = tmp_path / "out"
    fill(out, "first")
    with killed_copies(out, tmp_path) as copies:
        fill(out, "second")
    folders = [copy for copy in copies if (copy / target).exists()]
    assert {"marker" in in_view(folder) for folder in folders} == {True, False}
    for folder in folders:
        link = tmp_path / f"link-to-{folder.name}"
        link.symlink_to(folder / target)
        fill(folder, "third", inputs=[link])
        assert link.read_bytes() == b"first"


def test_what_appears_during_the_run_is_not_replaced(tmp_path):
    out = tmp_path / "out"
    with pytest.raises(InputError, match="written by something else"):
        fill(out, "second", overwrite=False, meanwhile=lambda: write(out / "only-second", b"mine"))
    assert content_of(out) == {"only-second": b"mine"}
    fill(out, "second")
    with pytest.raises(InputError, match="holds notes"):
        fill(out, "third", meanwhile=lambda: write(out / "parts/notes", b"mine"))
    (out / "parts/notes").unlink()
    assert content_of(out) == outputs_of("second")


def test_the_names_in_a_journal_stay_within_the_folder(tmp_path):
    out = tmp_path / "nest/out"
    out.mkdir(parents=True)
    outside = tmp_path / "nest/outside"
    write(outside, {"file": b"mine"})
    (out / "door").symlink_to(outside)
    names = ["../outside", "../outside/file", str(outside), "door", "door/", "door/file", "..", ".", ""]
    listed = {name: digest_of(out / name) for name in names} | {"\0": "", "\ud800": "", "n" * 999: "", "x": []}
    for text in (json.dumps({"outgoing": listed, "incoming": listed}), "[1]", '{"incoming": 3}', "{", "[" * 99999):
        (out / "marker").unlink(missing_ok=True)
        (out / ".marker.journal").write_text(text)
        fill(out, "third")
        assert content_of(outside) == {"file": b"mine"}
        assert set(os.listdir(out)) == {*RUNS["third"], "door"}


def reserving(path, cleanup, **others):
    check_output(Namespace(output=path, overwrite=True, cleanup=cleanup, **others), ALONE)


@pytest.mark.parametrize("owns_folder", [True, False])
def test_the_partials_of_dead_jobs_go_and_those_of_others_stay(owns_folder, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    here = f"process 1 on {socket.gethostname()}\n{TOKEN}\n"
    dead = ["a", f".a.{TOKEN}.partial", "dead", "companion", "released", "released.checkpoint"]
    others = ["live", "remote", "remote.checkpoint"]

    with ExitStack() as live_job:
        reserving(out / "live", live_job)
        (out / ".dead.claim").write_text(here + '["dead", "companion", "../outside", 3]\n')
        (out / ".released.claim").write_text(here)
        (out / ".remote.claim").write_text(f"process 1 on another-host\n{TOKEN}\n")
        for name in [*dead, *others, "unreserved"]:
            write(out / f".{name}.{TOKEN}.partial", {"part": b""} if name == "a" else b"")
        if owns_folder:
            fill(out, "second")
        else:
            with ExitStack() as cleanup:
                reserving(out / "a", cleanup)
        left = {name for name in os.listdir(out) if name.startswith(".")}
    staying = others if owns_folder else [*others, "unreserved"]
    assert left == {".live.claim", ".remote.claim", *(f".{name}.{TOKEN}.partial" for name in staying)}


def test_a_partial_that_is_given_as_an_input_stays(tmp_path):
    partial = tmp_path / f".out.{TOKEN}.partial"
    partial.touch()
    with ExitStack() as cleanup:
        reserving(tmp_path / "out", cleanup, inputs=[partial])
    assert os.listdir(tmp_path) == [partial.name]


def test_a_disk_that_partials_have_filled_to_the_last_byte(tmp_path, monkeypatch):
    def write_if_there_is_room(descriptor, data, write=os.write):
        if partial.exists():
            raise OSError(errno.ENOSPC, "full")
        return write(descriptor, data)

    partial = tmp_path / f"out/.other.{TOKEN}.partial"
    write(partial.parent, {partial.name: b""})
    monkeypatch.setattr(os, "write", write_if_there_is_room)
    fill(partial.parent, "second")
    assert content_of(partial.parent) == outputs_of("second")


def test_a_job_that_has_been_taken_over_leaves_the_folder_to_the_newcomer(tmp_path):
    def take_over():
        (out / ".marker.claim").write_text("process 1 on another-host\n")

    out = tmp_path / "out"
    fill(out, "first")
    with pytest.raises(InputError, match="taken over"):
        fill(out, "second", meanwhile=take_over)
    assert in_view(out) == outputs_of("first")
    assert (out / ".marker.journal").exists()


def test_a_failure_leaves_nothing_though_another_rank_was_first_to_withdraw_the_reservation(tmp_path):
    def fail():
        (out / ".marker.claim").unlink()
        raise MakError("stopped")

    out = tmp_path / "out"
    with pytest.raises(MakError, match="stopped"):
        fill(out, "first", meanwhile=fail)
    assert not os.listdir(out)
