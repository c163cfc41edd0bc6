from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ROOT, run_python

RANK_COUNTS = (2, 3, 4)


def run_collective_tests(ranks):
    arguments = ["-m", "pytest", "-q", "-m", "collective", "-p", "no:cacheprovider"]
    return run_python(*arguments, ranks=ranks, cwd=ROOT, timeout=1100, check=False)


@pytest.fixture(scope="module")
def runs():
    """The jobs run side by side. By itself, each would leave a core waiting whenever its rank 0 works alone."""
    with ThreadPoolExecutor(len(RANK_COUNTS)) as pool:
        return dict(zip(RANK_COUNTS, pool.map(run_collective_tests, RANK_COUNTS), strict=True))


@pytest.mark.launches
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("ranks", RANK_COUNTS)
def test_collective_tests_pass_on(ranks, runs):
    run = runs[ranks]
    assert run.returncode == 0, run.stdout + run.stderr
    assert " passed" in run.stdout
