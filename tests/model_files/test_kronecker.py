"""The kronecker kind, against matrices that NumPy makes of the same words."""

from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import sparsemc as smc
from sparsemc.building import products

PLANT = Path(__file__).resolve().parents[2] / "models" / "plant.toml"
STORED = Path(__file__).with_name("format_1") / "kronecker-lamps.toml"
UNIT_ROUNDOFF = '[components.unit]\ncount = 2\nstates = ["up", "down"]\n'
EVENT = UNIT_ROUNDOFF + "[[events]]\nrate = 1\n"


def read(folder, text):
    path = folder / "model.toml"
    path.write_text('format = 1\nkind = "kronecker"\n' + text)
    return smc.read(path)


def test_a_stored_file_opens():
    # Lamp k goes dark at the rate k + 1 + 4 / 4, and is lit at the rate 2.
    source = smc.load(STORED)
    assert source.solve().popitem()[1].value == pytest.approx([2, 2 / 4 + 2 / 5])
    assert source.build().initial.tolist() == [0.5, 0, 0, 0, 0.5, 0, 0, 0]


@pytest.mark.parametrize("count", [1, 4, 10])
def test_the_plants_mean_follows_from_its_units(count):
    chain = smc.read(PLANT, constants={"N": count, "spread": 2})
    wanted = 0.0
    for k in range(count):
        wear = 0.05 * (1 + 2 * k / max(count - 1, 1)) + 0.02 * 0.3
        wanted += expm(9 * np.array([[-wear, wear, 0], [0, -0.11, 0.11], [0.5, 0, -0.5]]))[0, 2]
    found = smc.expected_reward(chain, "failures", 9)
    assert found.proved and abs(found.value - wanted) <= found.error + 1e-14
    asked = smc.expected_reward(chain, "sum(unit[k] == failed for k in range(N))", 9)
    assert asked.value == pytest.approx(wanted)


def test_events_block_and_multiply(tmp_path):
    chain = read(
        tmp_path,
        """
        components.a = { states = 2 }
        components.b = { states = 3, count = 2, initial = "k" }
        [[events]]
        rate = 5
        effects = [
            { component = "a", transitions = [[0, 1, 2]] },
            { component = "b", member = 1, matrix = { size = 3, diagonals = { 1 = "i + k" } } },
        ]
        """,
    )
    R = 5 * reduce(np.kron, [[[0, 2], [0, 0]], np.eye(3), np.diag([1, 2], 1)])
    assert np.array_equal(chain.matrix.toarray(), R - np.diag(R.sum(axis=1)))
    assert chain.initial.argmax() == 1 and list(chain.variables) == ["a", "b[0]", "b[1]"]


def test_discrete_time(tmp_path):
    chain = read(
        tmp_path,
        f"""time = "discrete"\n{UNIT_ROUNDOFF}transitions = [["up", "down", 0.25]]
        [[events]]
        probability = 0.125
        effects = [{{ component = "unit", transitions = [["down", "up", 1]] }}]
        """,
    )
    own, reset = np.array([[0.75, 0.25], [0, 1]]), np.array([[1, 0], [1, 0]])
    wanted = 0.875 * np.kron(own, own) + 0.125 * np.kron(reset, reset)
    assert np.array_equal(chain.matrix.toarray(), wanted)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.data())
def test_any_range_of_states_can_be_evaluated(sizes, data):
    components = [products.Component(f"c{k}", np.ones(n)) for k, n in enumerate(sizes)]
    model = products.ComponentProduct(components, [], {}, {}, {})
    first = data.draw(st.integers(0, model.n_states - 1))
    states = range(first, data.draw(st.integers(first + 1, model.n_states)))
    for axis, wanted in enumerate(np.unravel_index(states, sizes)):
        found = model.variable(axis, states)
        assert found.dtype == np.int8 and np.array_equal(found, wanted)


def test_labels_are_made_in_pieces(monkeypatch):
    monkeypatch.setattr(products, "_CHUNK", 50)
    chain = smc.read(PLANT, constants={"N": 5})
    failed = (np.array(np.unravel_index(range(3**5), [3] * 5)) == 2).sum(axis=0)
    assert np.array_equal(chain.rewards["failures"], failed)
    assert np.array_equal(chain.labels["down"], failed > 1)


def test_a_plant_too_large_is_described_but_refused():
    model = smc.load(PLANT, constants={"N": 30})._described
    assert model.product.sizes == [3] * 30 and len(model.product.events) == 31
    assert model.product.reward("failures", range(3**30 - 2, 3**30)).tolist() == [29, 30]
    with pytest.raises(smc.ModelError, match=r"plant.toml: .*205,891,132,094,649 states.* GB"):
        model.chain()
    with pytest.raises(smc.ModelError, match=r"unit.count is 'N': That makes about 10\^477121 "):
        smc.load(PLANT, constants={"N": 10**6})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[components]", "There is none"),
        ("[components.'a b']\nstates = 2", "A component is named 'a b'"),
        ("constants.unit = 1\n" + UNIT_ROUNDOFF, "A constant has this name"),
        ("constants.k = 1\n" + UNIT_ROUNDOFF, "rename the constant 'k'"),
        (UNIT_ROUNDOFF + "transition = []", "Did you mean 'transitions'"),
        (UNIT_ROUNDOFF + 'transitions = [["up", "dwon", 1]]', "Did you mean 'down'"),
        (UNIT_ROUNDOFF + 'transitions = [["up", "down", "-k"]]', r"transitions\[0\]\[2\] is '-k'"),
        (UNIT_ROUNDOFF + "matrix = [[0, -1], [0, 0]]", "Row 0 has -1 in column 1"),
        (UNIT_ROUNDOFF + "matrix = [[0]]", r"Its shape is \(1, 1\)"),
        (UNIT_ROUNDOFF + "initial = [0.5, 0.4]", "sums to 0.9"),
        (EVENT + "effects = []", "There is none"),
        (EVENT + 'effects = [{ component = "unti" }]', "Did you mean 'unit'"),
        (EVENT + 'effects = [{ component = "unit" }]', "either `transitions` or `matrix`"),
        (EVENT + 'effects = [{ component = "unit", member = 2 }]', "member is 2: Give 1 or less"),
        (
            EVENT + "effects = [" + '{ component = "unit", transitions = [] },' * 2 + "]",
            r"acts on unit\[0\] already",
        ),
        (
            EVENT + 'effects = [{ component = "unit", transitions = [[0, 1, 2]], stay = true }]',
            r"out of state 0 \(state 'up'\) sum to 2",
        ),
        (UNIT_ROUNDOFF + '[labels]\nbad = "unit[0]"', "labels.bad is .*gives numbers"),
        (UNIT_ROUNDOFF + '[labels]\nunit = "true"', "taken already"),
        (UNIT_ROUNDOFF + '[rewards]\nbad = "unit"', "gives a list"),
        (UNIT_ROUNDOFF + '[rewards]\nbad = "unit[0] == dwon"', "Did you mean 'down'"),
        ("constants.up = 5\n" + UNIT_ROUNDOFF + '[rewards]\nbad = "up"', "names a state, and also"),
    ],
)
def test_bad_input(tmp_path, text, message):
    with pytest.raises(smc.ModelError, match="model.toml: .*" + message):
        read(tmp_path, text)
