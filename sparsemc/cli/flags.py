"""Questions as flags. Each stands for keys of a model file's ``[[questions]]``."""

from __future__ import annotations

from typing import NamedTuple


class Flag(NamedTuple):
    #: The key that takes the flag's value, if it has one.
    key: str | None
    help: str
    metavar: str | None = None
    nargs: int | str | None = None
    #: The question that the flag opens, or else those that it can refine.
    asks: tuple[str, ...] = ()


def _opens(
    ask: str, key: str | None, text: str, metavar: str = "", nargs: str | None = None
) -> Flag:
    return Flag(key, text, metavar or None, nargs if key else 0, (ask,))


QUESTIONS = {
    "--stationary": _opens("stationary", None, "the long-run distribution"),
    "--long-run": _opens("long_run_reward", "reward", "the long-run reward rate", "REWARD"),
    "--transient": _opens("transient", "t", "the distribution at these times", "T", "+"),
    "--expected": _opens("expected_reward", "reward", "the reward rate --at T", "REWARD"),
    "--accumulated": _opens(
        "accumulated_reward", "reward", "the total --up-to T, --until SET, or both", "REWARD"
    ),
    "--hit": _opens("hitting_probability", "target", "the probability of reaching SET", "SET"),
    "--time-to": _opens(
        "absorption_time", "target", "the mean time to SET, or to any closed class", "SET", "?"
    ),
    "--absorption-probabilities": _opens(
        "absorption_probabilities", None, "the probability of ending in each closed class"
    ),
    "--quasi-stationary": _opens(
        "quasi_stationary", None, "the long-run distribution, given no absorption"
    ),
}

_HIT, _TIME, _TOTAL = ("hitting_probability",), ("absorption_time",), ("accumulated_reward",)
_LAWS = ("stationary", "transient", "quasi_stationary")

DETAILS = {
    "--at": Flag("t", "the times of --expected", "T", "+", ("expected_reward",)),
    "--up-to": Flag("t", "the horizons of --accumulated", "T", "+", _TOTAL),
    "--until": Flag("target", "stop --accumulated on reaching SET", "SET", None, _TOTAL),
    "--within": Flag("within", "the deadlines of --hit", "T", "+", _HIT),
    "--avoid": Flag("avoid", "count for --hit only the paths that avoid SET", "SET", None, _HIT),
    "--moment": Flag("moment", "the raw moment of --time-to", "K", None, _TIME),
    "--all-states": Flag("all_states", "--hit or --time-to from each state", None, 0, _HIT + _TIME),
    "--marginal": Flag("marginal", "sum a distribution by these variables", "VAR", "+", _LAWS),
}
