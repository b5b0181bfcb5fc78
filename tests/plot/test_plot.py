import math

import matplotlib
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import sparsemc as smc
from sparsemc import plot
from sparsemc.core.display.curves import Curves, Mark

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def ax():
    axes = Figure(layout="constrained").add_subplot()
    yield axes
    axes.figure.draw_without_rendering()


def result(value, error=1e-9, **more):
    return smc.Result(np.array(value, float), error, True, "m", **more)


def texts(items):
    return [item.get_text() for item in items]


def line_graph(n):
    return smc.CTMC.from_rates(sp.diags_array([np.ones(n - 1)], offsets=[1], shape=(n, n)))


def test_times_are_drawn_in_order_and_a_large_error_as_a_band(ax):
    plot.transient(result([4, 0, 1], np.full(3, 0.5), times=[2.0, 0.0, 1.0]), ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 1], [2, 4]]
    assert len(ax.collections) == 1


def test_the_lines_of_a_large_law_add_up_to_one(ax):
    value = np.random.default_rng(0).dirichlet(np.ones(500), 4)
    plot.transient(result(value, np.zeros(4), times=np.arange(4.0)), ax=ax)
    assert sum(line.get_ydata() for line in ax.lines) == pytest.approx(1)
    assert texts(ax.get_legend().texts)[-1] == "the other 494 states"


def test_a_marginal_over_time_is_a_map(ax):
    value = np.random.default_rng(0).dirichlet(np.ones(30), 4)
    plot.transient(result(value, np.zeros(4), times=np.arange(4.0), states=range(30)), ax=ax)
    assert np.array_equal(ax.collections[0].get_array(), value.T)


def test_names_are_neither_formulas_nor_hidden(ax):
    states = ["_hidden", r"$\nosuchmacro$", "\x1b[0m"]
    law = result(np.eye(3), np.zeros(3), times=np.arange(3.0), states=states)
    plot.transient(law, title="$^^$", ax=ax)
    assert texts(ax.get_legend().texts) == [" _hidden", r"\$\nosuchmacro\$", r"\x1b[0m"]


def test_named_states_get_a_bar_each(ax):
    plot.distribution(result([0.75, 0.25], states=["up", "down"]), ax=ax)
    assert [bar.get_width() for bar in ax.patches] == [0.75, 0.25]
    assert texts(ax.get_yticklabels()) == ["up", "down"]


def test_a_lone_peak_among_a_million_states_is_kept(ax):
    value = np.zeros(10**6)
    value[654_321] = 1
    plot.distribution(result(value), ax=ax)
    x, y = ax.lines[0].get_data()
    assert x.size < 1000 and y.max() == 1 and abs(x[y.argmax()] - 654_321) < 2000


def test_a_joint_marginal_is_a_map(ax):
    plot.distribution(result([0.5, 0.3, 0.2], states=[(0, 0), (0, 5), (1, 0)]), ax=ax)
    assert ax.collections[0].get_array().tolist() == [[0.5, 0.2], [0.3, None]]


def test_infinite_values_are_counted_in_the_title(ax):
    plot.distribution(result([1, math.inf, 0], np.zeros(3)), log=True, ax=ax)
    assert "1 infinite" in ax.get_title("left")


def test_a_small_pattern_shows_the_rates(ax):
    plot.sparsity(smc.CTMC([[-1, 1], [4, -4]]), ax=ax)
    assert ax.images[0].get_array().tolist() == [[None, 1], [4, None]]


def test_a_large_pattern_counts_each_transition_in_its_cell(ax):
    n = 1234
    rates = sp.triu(sp.random_array((n, n), density=0.01, rng=0), 1).tocoo()
    plot.sparsity(smc.CTMC.from_rates(rates), ax=ax)
    expected = np.zeros((200, 200))
    np.add.at(expected, (rates.row * 200 // n, rates.col * 200 // n), 1)
    assert np.array_equal(ax.images[0].get_array().filled(0), expected)


def arrows(ax):
    return [(text.xyann, text.xy) for text in ax.texts if not text.get_text()]


def test_classes_flow_to_the_right(ax):
    rates = [[0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
    plot.classes(smc.CTMC.from_rates(rates, states=["a", "b", "c", "d"]), ax=ax)
    places = {text.get_text(): text.xy[0] for text in ax.texts if text.get_text()}
    assert places == {"a": 0, "b": 1, "2 states": 2}
    assert sorted((start[0], end[0]) for start, end in arrows(ax)) == [(0, 1), (0, 2), (1, 2)]


def test_many_classes_are_merged_and_none_is_lost(ax):
    plot.classes(line_graph(5000), ax=ax)
    captions = [text for text in texts(ax.texts) if text]
    counts = [int(text.split()[0].replace(",", "")) for text in captions if "classes" in text]
    assert len(captions) <= 14 and sum(counts) == 4999 and "state 4999" in captions
    assert all(start[0] <= end[0] for start, end in arrows(ax))


@pytest.mark.parametrize("draw", [plot.sparsity, plot.classes])
def test_a_chain_of_one_state(draw, ax):
    assert " 1" in draw(smc.DTMC([[1]]), ax=ax).get_title("left")


def test_a_models_optimum_is_marked(tmp_path):
    class Subject:
        def _curves(self):
            marks = [Mark("best", 2, 1), Mark("never", math.inf, 1.5)]
            return [Curves("Cost", "N", "cost", [1, 2, 3], {"rate": [2, 1, math.inf]}, marks)] * 2

    settings = dict(matplotlib.rcParams)
    axes = plot.model(Subject(), file=tmp_path / "model.svg")
    assert texts(axes[1].get_legend().texts) == ["best", "never"]
    assert axes[1].lines[1].get_xydata().tolist() == [[2, 1]]
    assert "<svg" in (tmp_path / "model.svg").read_text()
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.transient(result([1, 0])), "plot.distribution"),
        (lambda: plot.distribution(result([1], times=[1.0])), "plot.transient"),
        (lambda: plot.distribution([1, 0]), "result is a list"),
        (lambda: plot.sparsity(np.eye(2)), "Wrap a matrix"),
        (lambda: plot.model(line_graph(2)), "has no curves"),
        (lambda: plot.classes(line_graph(2), file="a.doc"), ".png"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(smc.ModelError, match=message):
        draw()
