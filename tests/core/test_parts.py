"""The inside of a chain: its parts, the error of its start, and its pickles."""

import pickle
import pickletools
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.core.chain import chain_of, parts_of
from sparsemc.core.parts import Catalog


def pump():
    return smc.CTMC(
        [[-1, 1], [4, -4]],
        states=["up", "down"],
        labels={"down": [1]},
        transition_rewards={"cost": [20, 0]},
    )


def counter(size=30):
    rules = smc.Rules({"N": size, "up": 2})
    for x in "abc":
        rules.variable(x, max="N").transition(when=f"{x} < N", rate="up", update=f"{x} += 1")
    return rules


def test_a_chain_is_made_of_parts_without_a_copy():
    parts = parts_of(pump())
    other = chain_of(parts.replace(start=1))
    assert type(other) is smc.CTMC and other.initial.tolist() == [0, 1]
    assert parts_of(other).rates is parts.rates and parts_of(other).numbers is parts.numbers
    assert chain_of(parts.replace(states=("a", "b"))).index("b") == 1
    assert type(chain_of(parts_of(smc.DTMC([[1]])))) is smc.DTMC


@given(st.lists(st.tuples(st.integers(1, 99), st.floats(-0.02, 0.02)), min_size=2, max_size=8))
def test_the_error_of_a_start_covers_its_mending(entries):
    truth = [Fraction(w**3, sum(w**3 for w, _ in entries)) for w, _ in entries]
    rough = np.array([float(p) + shift for p, (_, shift) in zip(truth, entries, strict=True)])

    def distance(law):
        return sum(abs(Fraction(x) - p) for x, p in zip(law.tolist(), truth, strict=True))

    error = np.nextafter(float(distance(rough)), 1)
    parts = parts_of(smc.DTMC(np.eye(rough.size), initial=smc.Result(rough, error, True, "x")))
    assert distance(parts.start) <= parts.start_error <= 2.001 * error + 1e-15


def test_a_new_start_forgets_the_error_of_the_old():
    rough = pump().with_initial(smc.Result(np.array([0.5, 0.5]), np.full(2, 0.01), False, "x"))
    assert parts_of(rough).start_error == pytest.approx(0.02) and not parts_of(rough).start_proved
    exact = parts_of(rough.with_initial("up"))
    assert exact.start_error == 0 and exact.start_proved


def from_umb(folder):
    smc.write(counter(3), folder / "counter.umb")
    return smc.read(folder / "counter.umb")


def on_operator(_):
    ring = sp.csr_array(np.ones((12, 12)))
    return smc.CTMC.from_rates(smc.kronsum(ring, ring, ring, ring))


@pytest.mark.parametrize(
    "make",
    [
        lambda _: pump().with_initial(smc.transient(pump(), 1)),
        lambda _: smc.DTMC([[0, 1], [1, 0]], transition_rewards=pump().transition_rewards),
        lambda _: counter(3).build(),
        from_umb,
        on_operator,
    ],
)
def test_a_pickle_names_no_module_that_could_move(make, tmp_path):
    chain = make(tmp_path)
    data = pickle.dumps(chain)
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("sparsemc")} == {"sparsemc.pickles"}
    again = pickle.loads(data)
    assert type(again) is type(chain) and (again.matrix != chain.matrix).nnz == 0
    assert parts_of(again).start_error == parts_of(chain).start_error
    for name, values in chain.variables.items():
        assert np.array_equal(again.variables[name], values)
    for name, paid in chain.transition_rewards.items():
        assert (again.transition_rewards[name] != paid).nnz == 0


def test_a_pickle_keeps_variables_packed():
    chain = counter().build()
    bare = smc.CTMC(chain.matrix)
    assert len(pickle.dumps(chain)) - len(pickle.dumps(bare)) < 9 * chain.n_states


def test_the_released_state_of_a_chain_is_taken_over():
    parts, chain = parts_of(pump()), smc.CTMC([[0]])
    vars(chain).clear()
    chain.__setstate__(
        {f"_{name}": Catalog() for name in ("variables", "rewards", "jump_rewards")}
        | {f"_{name}": getattr(parts, name) for name in ("rates", "loops", "states", "labels")}
        | {"_start": 1, "_numbers": parts.numbers, "_read_as": "a matrix", "note": "mine"}
    )
    assert vars(chain).keys() == {"_parts", "note"} and parts_of(chain).reading == "a matrix"
    assert chain.initial.tolist() == [0, 1]
    assert float(smc.long_run_reward(chain, "down")) == pytest.approx(0.2)


def test_a_model_is_simulated_as_its_chain():
    runs = [smc.simulate(x, 2, paths=5, seed=3) for x in (counter(3), counter(3).build())]
    assert runs[0].n_jumps > 0
    assert np.array_equal(runs[0].totals("a + b"), runs[1].totals("a + b"))
