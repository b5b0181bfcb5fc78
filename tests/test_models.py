"""Every example in models/ solves as it is shipped."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.cli import main
from sparsemc.model_files.kinds import MODULES

MODELS = sorted((Path(__file__).resolve().parents[1] / "models").glob("*.toml"))


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_example_solves_and_draws(path, tmp_path, capsys):
    picture, table = tmp_path / "answers.png", tmp_path / "answers.csv"
    status = main(["solve", path.stem, "--json", "--plot", str(picture), "--output", str(table)])
    out, err = capsys.readouterr()
    assert status == 0, err
    source = smc.load(path)
    assert source.title and source.description
    results = json.loads(out)["results"]
    assert len(results) >= len(source.questions) > 0
    assert all(result["value"] != "nan" for result in results)
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert len(table.read_text(encoding="utf-8").splitlines()) > len(results)


def test_every_kind_has_an_example():
    assert {smc.load(path).kind for path in MODELS} == set(MODULES)


@pytest.mark.parametrize("kind", ["explicit", "rules", "kronecker"])
def test_a_model_files_chain_pickles(kind):
    path = next(path for path in MODELS if smc.load(path).kind == kind)
    chain = smc.read(path)
    law = smc.transient(chain, 1)
    twin = pickle.loads(pickle.dumps(chain))
    assert np.allclose(smc.transient(twin, 1), law, rtol=0, atol=1e-8)
    for part in ("labels", "rewards", "variables"):
        for name, values in getattr(chain, part).items():
            assert np.array_equal(getattr(twin, part)[name], values)
