"""Seeing a folder as a kill would leave it, at every step in which a job changes the names in it."""

import os
import shutil
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

CHANGES = ("rename", "replace", "link", "unlink", "rmdir")


@contextmanager
def before_each_step(action):
    """Calls `action` before this process renames, links or removes anything. What `action` does is no step."""
    is_acting = False

    def preceded(change):
        def step(*arguments, **options):
            nonlocal is_acting
            if not is_acting:
                is_acting = True
                try:
                    action()
                finally:
                    is_acting = False
            return change(*arguments, **options)

        return step

    with ExitStack() as patches:
        for name in CHANGES:
            patches.enter_context(patch.object(os, name, preceded(getattr(os, name))))
        yield


def content_of(path):
    if path.is_dir():
        return {member.name: content_of(member) for member in path.iterdir()}
    return path.read_bytes()


def in_view(folder):
    return {name: content for name, content in content_of(folder).items() if not name.startswith(".")}


def _copy_with_its_links(folder, destination):
    """While it is published, a file may have two names."""
    copied = {}

    def copy_file(source, target):
        first = copied.setdefault(os.stat(source).st_ino, target)
        if first == target:
            shutil.copy2(source, target)
        else:
            os.link(first, target)

    return shutil.copytree(folder, destination, copy_function=copy_file)


@contextmanager
def killed_copies(folder, store):
    """A list, which the block fills with a copy of each state of the folder. A kill leaves just that, and no lock."""
    copies = []
    last = None

    def copy():
        nonlocal last
        state = content_of(folder) if folder.exists() else None
        if state != last:
            copies.append(_copy_with_its_links(folder, store / f"killed-{len(copies)}"))
        last = state

    with before_each_step(copy):
        yield copies
