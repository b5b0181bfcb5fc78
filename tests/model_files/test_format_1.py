"""Files that users have stored must open for ever. Add samples to format_1/; never edit one."""

import math
from pathlib import Path

import pytest

from sparsemc import load
from sparsemc.model_files.kinds import MODULES

FOLDER = Path(__file__).with_name("format_1")


def answers(name):
    return {key: result.value for key, result in load(FOLDER / name).solve().items()}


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


@pytest.mark.filterwarnings("ignore:.*without maintenance")
@pytest.mark.parametrize(
    ("kind", "constants", "question", "value"),
    [
        ("rules", {"c": 5}, "mean number of customers", 5.679249959968),
        # One unit is a cycle through three states, with rates 0.056, 0.11 and 0.5.
        ("kronecker", {"N": 1}, "unavailability", 2 / (1 / 0.056 + 1 / 0.11 + 2)),
        ("birth-shocks", {}, "least cost rate", 1059.0729744),
        ("run-shocks", {}, "greatest profit rate", 200.32183615),
        ("repairable-system", {}, "best gain per unit time", 97.45),
        ("opportunity-replacement", {}, "least cost per unit time", 0.92784478),
    ],
)
def test_other_kinds(kind, constants, question, value):
    found = load(FOLDER / f"{kind}.toml", constants=constants).solve()
    assert found[question].value == pytest.approx(value, rel=1e-7)


def test_every_kind_has_a_sample():
    assert {load(path).kind for path in FOLDER.glob("*.toml")} == set(MODULES)
