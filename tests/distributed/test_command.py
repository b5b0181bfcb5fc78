"""``sparsemc solve --distributed``."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import sparsemc as smc
from tests.distributed.launching import ROOT, launch

TANDEM = smc.read(ROOT / "models" / "tandem.toml", constants={"c": 4})


def solve(ranks, line, folder):
    return launch(ranks, "-m", "sparsemc", "solve", *line.split(), "--distributed", cwd=folder)


@pytest.mark.backend
def test_json_comes_once_and_holds_whole_vectors(tmp_path):
    line = "tandem --set c=4 --initial 40 --json --transient 1 --stationary --marginal first"
    done = solve(2, line, tmp_path)
    assert done.returncode == 0, done.stderr
    law, marginal = json.loads(done.stdout)["results"]
    assert law["value"] == pytest.approx(smc.transient(TANDEM.with_initial(40), 1).value, abs=1e-8)
    known = smc.marginal(TANDEM, smc.stationary(TANDEM), "first")
    assert marginal["proved"] and marginal["value"] == pytest.approx(known.value, abs=1e-8)


@pytest.mark.backend
def test_a_vector_is_shown_in_part_and_written_whole(tmp_path):
    smc.write(TANDEM, tmp_path / "tandem.umb")
    done = solve(3, "tandem.umb --stationary --output law.npy", tmp_path)
    assert done.returncode == 0, done.stderr
    law = smc.stationary(TANDEM).value
    assert np.load(tmp_path / "law.npy") == pytest.approx(law, abs=1e-8)
    assert done.stdout.count("45 values") == done.stdout.count("The largest 20 of 45 states") == 1
    shown = [float(x) for x in re.findall(r"overtime=\w+ +(\S+)", done.stdout)]
    assert shown == pytest.approx(np.sort(law)[:-21:-1], abs=1e-7)


@pytest.mark.backend
@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("tandem --set c=4 --set second_service=-4", 2, "Keep it finite and not negative"),
        ("tandem --quasi-stationary", 2, "whole graph"),
        ("tandem --stationery", 2, "unrecognized arguments"),
        ("tandem --set c=2 --transient 1 --rtol 1e-18 --atol 0", 3, "tolerance missed"),
    ],
)
def test_a_failure_gives_one_message_and_its_status(tmp_path, line, status, message):
    done = solve(2, line, tmp_path)
    assert done.returncode == status
    assert done.stderr.count(message) == done.stderr.count("sparsemc: ") == 1


def test_without_petsc_it_says_how_to_install_it():
    code = (
        "import sys; sys.modules['petsc4py'] = None; from sparsemc.cli import main; "
        "sys.exit(main(['solve', 'tandem', '--distributed']))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 2
    assert 'pip install ".[mpi]"' in done.stderr
