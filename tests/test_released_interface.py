"""Every name, argument and flag of a released version still exists, in its place and with its default."""

import json

import pytest
from interface import interface
from support import ROOT

# Defaults that were changed on purpose. Every call that worked still does, and CHANGELOG.md says what differs.
CHANGED_DEFAULTS = ["/names/MAKReconstruction/run/tol was keyword-only, 0.001, and is keyword-only, None"]


def losses(released, current, path=""):
    if not isinstance(released, dict):
        became_optional = path.endswith("/required") and not current
        may_now_take_none = path.endswith("/takes") and (released, current) == ("None", "?")  # as well as one value
        is_kept = released == current or became_optional or may_now_take_none
        return [] if is_kept else [f"{path} was {released}, and is {current}"]
    found = []
    for key, value in released.items():
        found += losses(value, current[key], f"{path}/{key}") if key in current else [f"{path}/{key} is gone"]
    return found


@pytest.mark.parametrize("file", sorted((ROOT / "tests/data/interfaces").glob("*.json")), ids=lambda file: file.stem)
def test_nothing_that_was_released_is_lost(file):
    assert set(losses(json.loads(file.read_text()), interface())) <= set(CHANGED_DEFAULTS)


def test_a_lost_argument_and_a_changed_default_are_seen():
    released = {"paint": {"nmesh": "required", "resampler": "'tsc'"}}
    assert len(losses(released, {"paint": {"resampler": "'cic'", "new": "None"}})) == 2
