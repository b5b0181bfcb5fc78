"""Laws and shock models that were pickled still open after their modules have moved."""

import pickle

import pytest

from sparsemc import DiscretePhaseType, PhaseType, reliability


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("birth", "BirthShocks"),
        ("age_replacement", "AgeReplacement"),
        ("runs", "RunShocks"),
        ("wear", "WearAndShocks"),
    ],
)
def test_released_names_lead_to_the_models(module, name):
    stored = f"csparsemc.reliability.shocks.{module}\n{name}\n.".encode()
    assert pickle.loads(stored) is getattr(reliability, name)


@pytest.mark.parametrize("law", [PhaseType.erlang(3, 2.0), DiscretePhaseType.geometric(0.25)])
def test_a_law_names_none_of_its_modules(law):
    least = law.minimum(law)
    expected = least.sf(2), least.mean()
    stored = pickle.dumps(least)
    assert b"phase_type" not in stored
    twin = pickle.loads(stored)
    assert (twin.sf(2), twin.mean()) == expected
