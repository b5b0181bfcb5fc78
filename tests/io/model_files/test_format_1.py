"""Files that users have stored must open for ever. Add samples to format_1/; never edit one."""

import math
from pathlib import Path

import pytest

from sparsemc.io.model_files import open_model

FOLDER = Path(__file__).with_name("format_1")


def answers(name):
    return {q.name: q.answer().value for q in open_model(FOLDER / name).questions}


def test_explicit():
    # The unit spends 3/4 up and 1/4 down in all, and its slower eigenvalue is -1.
    expected = {
        "law": [0, 0, 1 / 4, 3 / 4],
        "start": [0, 1, 0, 0],
        "rate": [1, 1, 1],
        "total": 2 * 3 / 4 - 2 / 4,
        "time": [1, 2],
        "share": 1,
        "survivors": [2 / 3, 1 / 3, 0, 0],
        "sold first": (1 - math.exp(-2)) / 2,
        "life": [1, 1, 0, 0],
        "ends": [1 / 4, 3 / 4],
    }
    assert answers("explicit.toml") == {k: pytest.approx(v) for k, v in expected.items()}


def test_explicit_discrete():
    found = answers("explicit-discrete.toml")
    assert found == {"steps": pytest.approx(2 + 4), "level": pytest.approx([0, 1 / 2, 7 / 8])}
