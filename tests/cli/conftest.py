import json
from typing import NamedTuple

import pytest

from sparsemc.cli import main

UNIT_ROUNDOFF = """\
format = 1
kind = "explicit"
title = "A unit"
states = ["up", "down", "spare"]
transitions = [["up", "down", "lam"], ["down", "up", 4]]
constants = { lam = 1, horizon = 2 }
labels = { broken = ["down"] }
rewards = { cost = { down = 10 } }
questions = [
    { name = "cost", ask = "long_run_reward", reward = "cost" },
    { name = "law", ask = "transient", t = [0, 100] },
]
"""


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def results(self):
        return json.loads(self.out, parse_constant=pytest.fail)["results"]

    @property
    def values(self):
        assert self.status == 0, self.err
        return [result["value"] for result in self.results]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in a folder that holds unit.toml."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "unit.toml").write_text(UNIT_ROUNDOFF)

    def call(line, *more):
        return Run(main([*line.split(), *more]), *capsys.readouterr())

    return call
