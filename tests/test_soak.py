"""A slice of `make soak`."""

import pytest
from soak import BOXES
from soaking import MOST_RANKS


@pytest.mark.launches
def test_random_jobs_agree_with_one_rank():
    assert BOXES.failures([first + MOST_RANKS * step for first in (0, 2, 4, 10) for step in range(4)]) == []


@pytest.mark.launches
def test_cells_that_are_revived_on_two_ranks_and_solves_that_reach_the_couplings_precision():
    assert BOXES.failures([16, 419, 329, 200]) == []
