"""Peak memory, growth over three sizes a factor of ten apart, and rare events on large chains."""

import math
from fractions import Fraction

import numpy as np
import pytest

import sparsemc as smc
from bench.harness import build, in_new_process

pytestmark = pytest.mark.usefixtures("warm")

#: Each family's reward, its constant, and three values of it.
FAMILIES = {
    "polling": ("waiting", "N", (10, 13, 16)),
    "tandem": ("customers", "c", (99, 315, 1000)),
}
SIX_DIGITS = 1e-6


def load_and_solve(measure, folder, name, constants, reward):
    """Solve a chain file in a new process. Time and ``own_bytes`` leave the imports out."""
    chain, path = build(name, **constants).value, folder / "chain.npz"
    smc.write(chain, path)
    code = f"""
        import ctypes, re, time
        import sparsemc as smc, sparsemc.formats
        from bench.warm_up import grid
        smc.long_run_reward(small := grid(170), small.initial.cumsum())
        ctypes.CDLL(None).malloc_trim(0)
        open("/proc/self/clear_refs", "w").write("5")  # Resets the peak.
        before = 1024 * int(re.search(r"VmRSS:\\s*(\\d+)", open("/proc/self/status").read())[1])
        started = time.perf_counter()
        found = smc.long_run_reward(smc.read({str(path)!r}), {reward!r}, rtol=1e-6)
        report = dict(seconds=time.perf_counter() - started, before=before, value=found.value,
                      bound=found.error / found.value, proved=found.proved, method=found.method)
    """
    case = "{} {}={}".format(name, *next(iter(constants.items())))
    report = measure(f"load and solve {case}", "sparsemc", lambda: in_new_process(code))
    path.unlink()
    own = report["peak_bytes"] - report.pop("before")
    measure.note(states=chain.n_states, own_bytes=own, **report)
    measure.note(remark=f"{own / chain.n_states:.0f} bytes a state beyond the imports")
    assert report["proved"]
    return report


def test_peak_memory(measure, tmp_path):
    report = load_and_solve(measure, tmp_path, "kanban", {"t": 5}, "throughput")
    assert report["value"] == pytest.approx(0.3071247593, rel=report["bound"] + 2e-10)
    assert report["peak_bytes"] < 2.5e9


@pytest.mark.parametrize("step", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_growth(measure, tmp_path, family, step):
    reward, constant, values = FAMILIES[family]
    constants = {constant: values[step]}
    report = load_and_solve(measure, tmp_path, family, constants, reward)
    measure.note(family=family)
    # The stationary law solves the transposed system, and so checks the answer.
    chain = build(family, **constants).value
    earned = chain.rewards[reward] if reward in chain.rewards else chain.labels[reward]
    law = smc.stationary(chain, rtol=1e-6)
    allowed = report["bound"] * report["value"] + law.error * earned.max()
    assert abs(law.value @ earned - report["value"]) <= allowed


def units(count, failure):
    """Units that fail at the rate ``failure`` and are each repaired at the rate 1."""
    rules = smc.Rules({"N": count, "failure": failure}).variable("down", size="N", max=1)
    each = "i in range(N)"
    rules.transition(each=each, when="down[i] == 0", rate="failure", update="down[i] = 1")
    rules.transition(each=each, when="down[i] == 1", rate=1, update="down[i] = 0")
    return rules.build()


def line(room, arrival):
    """Two queues in a row, served at the rates 1 and 2, with ``room`` for jobs in all."""
    rules = smc.Rules({"room": room, "arrival": arrival}).variable("jobs", size=2, max="room")
    rules.transition(when="sum(jobs) < room", rate="arrival", update="jobs[0] += 1")
    rules.transition(when="jobs[0] > 0", rate=1, update="jobs[0] -= 1, jobs[1] += 1")
    rules.transition(when="jobs[1] > 0", rate=2, update="jobs[1] -= 1")
    return rules.build()


def climb(up, down):
    """The exact mean time in which a birth-death chain gets from 0 to ``len(up)``."""
    total = step = Fraction(0)
    for birth, death in zip(up, down, strict=True):
        step = (1 + death * step) / Fraction(birth)
        total += step
    return total


def all_units_down():
    count, failure = 17, 0.25
    truth = (Fraction(failure) / (1 + Fraction(failure))) ** count
    return units(count, failure), smc.long_run_reward, f"sum(down) == {count}", truth


def time_until_all_units_down():
    count, failure = 17, 0.21875
    truth = climb([(count - k) * failure for k in range(count)], range(count))
    return units(count, failure), smc.absorption_time, f"sum(down) == {count}", truth


def line_full():
    """The network has product form: i and j jobs have the weight a^i (a / 2)^j."""
    room, a = 450, 0.9453125
    levels = [a**k * (2 - 0.5**k) for k in range(room + 1)]
    truth = levels[-1] / math.fsum(levels)
    return line(room, a), smc.long_run_reward, f"sum(jobs) == {room}", truth


def time_until_first_queue_full():
    """The second queue does not hold up the first, which is a birth-death chain by itself."""
    room, a = 320, 0.9375
    rules = smc.Rules({"room": room, "arrival": a}).variable("jobs", size=2, max="room")
    rules.transition(when="jobs[0] < room", rate="arrival", update="jobs[0] += 1")
    passing = "jobs[0] -= 1, jobs[1] = min(jobs[1] + 1, room)"
    rules.transition(when="jobs[0] > 0", rate=1, update=passing)
    rules.transition(when="jobs[1] > 0", rate=2, update="jobs[1] -= 1")
    truth = climb([a] * room, [0] + [1] * (room - 1))
    return rules.build(), smc.absorption_time, f"jobs[0] == {room}", truth


@pytest.mark.parametrize(
    "event", [all_units_down, time_until_all_units_down, line_full, time_until_first_queue_full]
)
def test_rare_event(measure, event):
    chain, question, states, truth = event()
    case = f"rare event: {event.__name__.replace('_', ' ')}"
    found = measure(case, "sparsemc", lambda: question(chain, states, rtol=SIX_DIGITS, atol=0))
    error, remark = abs(found.value / float(truth) - 1), f"probability {found.value:.1e}"
    if question is smc.absorption_time:
        remark = f"{found.value * np.abs(chain.matrix.diagonal()).max():.1e} fastest steps"
    measure.note(states=chain.n_states, error=error, bound=found.error / found.value)
    measure.note(proved=found.proved, method=found.method, remark=remark)
    assert found.proved
    assert error <= found.error / found.value + 1e-13 <= SIX_DIGITS + 1e-13
