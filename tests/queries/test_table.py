"""Every question of the table, through the one evaluator: on chains, on models and as types."""

import inspect
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import sparsemc as smc
from sparsemc.core.answers.axes import axes_of
from sparsemc.core.request import ATOL, RTOL
from sparsemc.queries.evaluator import evaluate
from sparsemc.queries.question import Question
from sparsemc.queries.table import QUESTIONS

SAMPLES = {"times": [1.0, 2.0], "reward": "n + 1", "state_reward": "n + 1", "set": "n == 2"}
each_question = pytest.mark.parametrize("question", QUESTIONS.values(), ids=list(QUESTIONS))


def wear():
    rules = smc.Rules().variable("n", max=5)
    rules = rules.transition(when="n < 5", rate="n + 1", update="n += 1")
    return rules.transition(when="n > 0 and n < 5", rate=0.5, update="n -= 1")


@each_question
def test_the_table_has_the_arguments_of_the_public_function(question):
    assert getattr(smc, question.name) is question.function
    names = ["chain", *(a.name for a in question.arguments), "rtol", "atol", "method", "progress"]
    assert list(inspect.signature(question.function).parameters) == names
    assert all(a.flag and a.help for a in question.arguments[1:])


@each_question
def test_a_model_gives_what_its_chain_gives(question):
    given = {a.name: SAMPLES[a.kind] for a in question.arguments if a.name in question.required}
    found, known = (question.function(c, **given) for c in (wear(), wear().build()))
    assert np.allclose(found.value, known.value, rtol=1e-7) and found.proved
    assert found.stats["attempts"] and known.stats["states_used"] == 6
    assert axes_of(found).law == (question.answer != "number")
    assert ("n" in axes_of(found).variables) == (question.answer == "law")


@pytest.mark.parametrize(
    ("ask", "states"),
    [
        (lambda c: smc.absorption_time(c, "n == 2"), 3),
        (lambda c: smc.hitting_probability(c, "n >= 2", within=1, avoid="n == 4"), 3),
        (lambda c: smc.accumulated_reward(c, "n", 3, target="n == 2"), 3),
        (lambda c: smc.absorption_time(c, "n == 2", all_states=True), 6),
        (lambda c: smc.absorption_time(c, [2]), 6),
        (lambda c: smc.accumulated_reward(c, np.arange(6), target="n == 2"), 6),
        (lambda c: smc.hitting_probability(c, "n == 2", avoid=[4]), 6),
        (lambda c: smc.hitting_probability(c, "n == 2", avoid="n=4"), 6),
    ],
)
def test_the_search_stops_at_the_target_only_where_that_changes_nothing(ask, states):
    found = ask(wear())
    assert found.stats["states_used"] == states
    assert np.allclose(found.value, ask(wear().build()).value, rtol=1e-7)


def test_marginal_and_classify_take_a_model():
    assert smc.classify(wear()).closed == [[5]]
    assert smc.marginal(wear(), smc.stationary(wear()), "n > 4").value.tolist() == [0, 1]


def test_a_level_chain_reports_its_states_and_attempts():
    law = smc.transient(smc.LevelChain(lambda k: {k + 1: 1.0}), 1.0)
    assert law.stats["attempts"] and law.stats["states_used"] == law.value.size


def test_a_question_asked_by_a_callback_is_a_whole_question():
    rare, inner = smc.CTMC.from_rates([[0, 1], [0, 0]]), []
    smc.stationary(rare, progress=lambda _: inner.append(smc.expected_reward(rare, [1, 0], 45)))
    assert inner[0].value == pytest.approx(np.exp(-45), rel=1e-4, abs=0)


def test_a_question_without_further_rules_claims_nothing():
    def size(chain, *, rtol=RTOL, atol=ATOL, method="auto", progress=None):
        return evaluate(question, chain, rtol=rtol, atol=atol, method=method, progress=progress)

    def on_chain(chain, request):
        return request.finish(chain.n_states, 0.0, proved=True, method="count")

    question = Question(size, "--size", "the number of states", on_chain=on_chain)
    assert size(wear()).value == 6
    chain = wear().build()
    assert size(chain.with_initial(smc.transient(chain, 1))).error == np.inf
    with pytest.raises(smc.ModelError, match="size needs a finite chain"):
        size(smc.LevelChain(lambda k: {k + 1: 1.0}))


def test_the_typed_sample_runs():
    from tests.queries import typed_calls

    assert typed_calls.ask_everything() > 0


@pytest.mark.skipif(not find_spec("mypy"), reason="needs mypy")
def test_mypy_accepts_the_typed_sample():
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "--warn-unused-ignores"]
    sample = Path(__file__).with_name("typed_calls.py")
    done = subprocess.run([*command, sample], cwd=sample.parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
