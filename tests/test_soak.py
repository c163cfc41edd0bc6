"""Slices of `make soak`, `make soak-surveys` and `make soak-kills`."""

import sys

import pytest
from soak import BOXES
from soak_kills import failed_kills
from soak_surveys import SURVEYS
from soaking import MOST_RANKS


@pytest.mark.launches
def test_random_jobs_agree_with_one_rank():
    assert BOXES.failures([first + MOST_RANKS * step for first in (0, 2, 4, 10) for step in range(4)]) == []


@pytest.mark.launches
def test_cells_that_are_revived_on_two_ranks_and_solves_that_reach_the_couplings_precision():
    assert BOXES.failures([16, 419, 329, 200]) == []


@pytest.mark.launches
def test_random_surveys_agree_with_one_rank_and_read_back():
    assert SURVEYS.failures([2, 28]) == []


@pytest.mark.launches
@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks in /proc")
def test_a_survey_that_is_really_killed_resumes_and_reruns_to_the_same_result():
    assert failed_kills([2, 4]) == []
