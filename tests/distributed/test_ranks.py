"""The checks of cases.py, with one launch for each number of ranks."""

import functools
import json

import pytest

from tests.distributed import cases
from tests.distributed.launching import launch

pytestmark = pytest.mark.backend


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    @functools.cache
    def outcomes(ranks):
        done = launch(ranks, cases.__file__, cwd=tmp_path_factory.mktemp("ranks"), timeout=600)
        return {name: text for name, text, _ in map(json.loads, done.stdout.splitlines())}, done

    return outcomes


@pytest.mark.parametrize("name", cases.CASES)
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_case(launched, ranks, name):
    outcomes, done = launched(ranks)
    assert outcomes.get(name) == "passed", outcomes.get(name, done.stderr)
    assert done.returncode == 0, done.stderr
