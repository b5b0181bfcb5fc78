"""A logarithmic scale shows no value that is below its error."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import sparsemc as smc
from sparsemc import plot
from sparsemc.core.answers.axes import entry_errors
from sparsemc.core.display import display

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.arange(3.0)


@pytest.fixture
def ax():
    axes = Figure(layout="constrained").add_subplot()
    yield axes
    axes.figure.draw_without_rendering()


def result(value, error, stats=(), **more):
    return smc.Result(np.array(value), np.array(error), True, "m", dict(stats), **more)


def drawn(values):
    return np.isfinite(np.ma.filled(values, np.nan)).tolist()


@pytest.mark.parametrize("log", [False, True])
def test_a_curve_has_no_false_plateau(ax, log):
    plot.transient(result([7e-23, 7e-23, 1e-9], [1e-16] * 3, times=TIMES), log=log, ax=ax)
    assert drawn(ax.lines[0].get_ydata()) == [not log, not log, True]
    assert ("below their error" in ax.get_title("left")) == log


def test_a_value_just_above_its_error_gets_a_band(ax):
    plot.transient(result([2e-16, 3e-16, 1], [1e-16] * 3, times=TIMES), log=True, ax=ax)
    assert len(ax.collections) == 1 and not ax.get_title("left")


@pytest.mark.parametrize("stats", [{}, {"entrywise": 1e-9}])
def test_the_states_of_a_law_are_drawn_where_their_own_bound_allows(ax, stats):
    law = result([[1, 1e-20], [1, 1e-12], [0.5, 0.5]], [1e-9] * 3, stats, times=TIMES)
    plot.transient(law, log=True, ax=ax)
    assert drawn(ax.lines[1].get_ydata()) == [bool(stats), bool(stats), True]


def test_the_rest_of_a_law_is_left_out_too(ax):
    value = np.tile([1 / 6] * 6 + [1e-20] * 9, (3, 1))
    plot.transient(result(value, [1e-9] * 3, times=TIMES), log=True, ax=ax)
    assert [any(drawn(line.get_ydata())) for line in ax.lines] == [True] * 6 + [False]


def test_a_map_leaves_its_cells_empty(ax):
    value = np.tile([0.25] * 4 + [1e-20] * 6, (3, 1))
    plot.transient(result(value, [1e-9] * 3, times=TIMES, states=range(10)), log=True, ax=ax)
    assert drawn(ax.collections[0].get_array()) == (value.T > 0.1).tolist()


@pytest.mark.parametrize("states", [None, ["up", "down"]])
def test_a_bar_is_left_out(ax, states):
    plot.distribution(result([1, 1e-20], 1e-9, states=states), log=True, ax=ax)
    assert drawn([bar.get_width() * bar.get_height() for bar in ax.patches]) == [True, False]


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((3,), {"times": TIMES}),
        ((3, 9), {"times": TIMES, "states": range(9)}),
        ((3,), {"states": ["a", "b", "c"]}),
        ((3,), {}),
        ((300,), {}),
    ],
)
def test_a_picture_may_have_nothing_to_show(ax, shape, axes):
    draw = plot.transient if "times" in axes else plot.distribution
    draw(result(np.full(shape, 1e-20), np.full(shape, 1e-16), **axes), log=True, ax=ax)
    assert "below their error" in ax.get_title("left")


def test_each_entry_has_the_bound_that_the_table_prints():
    law = result([0.75, 0.25, 1e-30, 0], 2e-9, {"entrywise": 4e-9})
    for i, error in enumerate(entry_errors(law)):
        assert display.cell(result(law.value[i], error), ()) == display.cell(law, i)
