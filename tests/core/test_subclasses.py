"""A user's subclass of a chain keeps its type and its own attributes."""

import copy
import pickle

import pytest

import sparsemc as smc


class Pump(smc.CTMC):
    def __init__(self, fail, repair):
        super().__init__([[-fail, fail], [repair, -repair]])
        self.fail = fail


class Coin(smc.DTMC):
    __slots__ = ("heads",)

    def __init__(self, heads):
        super().__init__([[heads, 1 - heads]] * 2)
        self.heads = heads


def test_from_rates_does_not_call_the_constructor_of_a_subclass():
    chain = Pump.from_rates([[0, 1], [4, 0]])
    assert type(chain) is Pump
    assert smc.stationary(chain).value == pytest.approx([0.8, 0.2])


@pytest.mark.parametrize(
    "copied",
    [
        copy.copy,
        copy.deepcopy,
        lambda c: c.with_initial(1),
        lambda c: pickle.loads(pickle.dumps(c)),
    ],
)
def test_a_copy_keeps_attributes_and_slots(copied):
    pump, coin = copied(Pump(1, 4)), copied(Coin(0.25))
    assert (type(pump), pump.fail, type(coin), coin.heads) == (Pump, 1, Coin, 0.25)
    assert smc.stationary(coin).value == pytest.approx([0.25, 0.75])
