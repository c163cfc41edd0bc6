import pytest
from support import ROOT, run_python


@pytest.mark.launches
@pytest.mark.timeout(700)
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_collective_tests_pass_on(ranks):
    arguments = ["-m", "pytest", "-q", "-m", "collective", "-p", "no:cacheprovider"]
    assert " passed" in run_python(*arguments, ranks=ranks, cwd=ROOT, timeout=600).stdout
