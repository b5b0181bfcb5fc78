"""Old pickles still open, and new ones name no module that may move."""

import copy
import functools
import importlib
import lzma
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import sparsemc as smc
from sparsemc import pickles
from sparsemc.core.answers.axes import axes_of
from tests.core import pickle_cases as cases

SAMPLES = sorted(Path(__file__).with_name("samples").glob("pickles-*.xz"))


@functools.cache
def fresh(group):
    return getattr(cases, group)()


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def opened(request):
    stored = pickle.loads(lzma.decompress(request.param.read_bytes()))
    return lambda group, name: pickle.loads(stored[group, name])


def assert_same_chain(old, new):
    assert type(old) is type(new)
    if isinstance(new, smc.LevelChain):
        old, new = old.truncated(9), new.truncated(9)
    assert np.allclose(smc.transient(old, 1), smc.transient(new, 1), rtol=0, atol=1e-8)
    assert old.states == new.states
    for part in ("labels", "rewards", "variables"):
        np.testing.assert_equal(dict(getattr(old, part)), dict(getattr(new, part)))


def test_chains(opened):
    for name, new in fresh("chains").items():
        assert_same_chain(opened("chains", name), new)


def test_operators(opened):
    for name, new in fresh("operators").items():
        x = np.arange(new.shape[1], dtype=float)
        assert np.array_equal(opened("operators", name) @ x, new @ x)


def test_results(opened):
    for name, new in fresh("results").items():
        old = opened("results", name)
        assert np.all((old - new).lower <= 0) and np.all((old - new).upper >= 0)
        assert (old.states, axes_of(old).law) == (new.states, axes_of(new).law)
        assert old.to_dict().keys() == new.to_dict().keys() and repr(old)
    missed = opened("errors", "missed")
    assert isinstance(missed, smc.ConvergenceError) and "max_levels" in str(missed)
    assert missed.result.error > 0.01


def test_models(opened):
    for name, (new, ask) in cases.models().items():
        assert ask(opened("models", name)) == pytest.approx(ask(new), rel=1e-7)


def test_new_pickles_name_only_the_stable_module():
    things = [x for group in ("chains", "operators", "results") for x in fresh(group).values()]
    for thing in [*things, cases.missed(), cases.rules()]:
        texts = (text for _, text, _ in pickletools.genops(pickle.dumps(thing)))
        named = {text for text in texts if isinstance(text, str) and text.startswith("sparsemc.")}
        assert named == {"sparsemc.pickles"}, thing


def test_every_class_is_where_the_tables_say():
    assert len(pickles._HOME_OF) == sum(map(len, pickles._HOMES.values()))
    for name, home in pickles._HOME_OF.items():
        assert getattr(importlib.import_module(home), name).__module__ == home
    for home in pickles._MOVED.values():
        importlib.import_module(f"sparsemc.{home}")


def test_a_later_version_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickles, "VERSION", pickles.VERSION + 1)
        later = pickle.dumps(smc.Result(1.0, 0.0, True, "x"))
    with pytest.raises(ValueError, match="Result was pickled by a later sparsemc"):
        pickle.loads(later)


def test_a_subclass_keeps_its_type():
    class Result(smc.Result):
        pass

    assert type(copy.deepcopy(Result(1.0, 0.0, True, "x"))) is Result
