"""What a user waits for besides the solve: start-up, compilation, and Ctrl-C."""

import contextlib
import signal
import time

import numpy as np
import pytest

import sparsemc as smc
from bench.harness import MODELS, build, in_fork, in_new_process
from bench.warm_up import grid

#: A long job is watched for this many seconds, with a signal every ``TICK``.
WATCHED, TICK = 1.5, 0.01


def test_start_up(measure):
    """Timed from outside, so the interpreter's own start counts."""
    code = """
        import sys
        import numpy as np
        import sparsemc as smc
        queue = smc.CTMC.from_rates(np.eye(100, k=1) + 2 * np.eye(100, k=-1))
        laws = smc.stationary(queue), smc.transient(queue, 1000)
        report = dict(empty=[law.value[0] for law in laws], numba="numba" in sys.modules)
    """
    case = "new process: import, and two laws of 100 states"
    report = measure(case, "sparsemc", lambda: in_new_process(code), rounds=3)
    measure.note(states=100, peak_bytes=report["peak_bytes"], remark="numba is not imported")
    assert report["empty"] == pytest.approx([0.5, 0.5], abs=1e-8)
    assert not report["numba"]


def test_compilation(measure, tmp_path):
    code = f"""
        import os
        os.environ["NUMBA_CACHE_DIR"] = {str(tmp_path)!r}
        from numba.core import event
        from bench.warm_up import warm_up
        report = dict()
        with event.install_timer("numba:compiler_lock", lambda s: report.update(seconds=s)):
            warm_up()
    """
    case = "compile the kernels of every method, from an empty cache"
    report = measure(case, "sparsemc", lambda: in_new_process(code))
    compiled = len(list(tmp_path.rglob("*.nbc")))
    measure.note(seconds=report["seconds"], remark=f"{compiled} kernels")
    assert compiled


def longest_wait(job):
    """The longest that a signal waits for its handler, or that ``job`` then takes to stop."""
    handled = [time.perf_counter()]

    def handle(*_):
        handled.append(time.perf_counter())
        if handled[-1] > handled[0] + WATCHED:
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGPROF, handle)
    signal.setitimer(signal.ITIMER_PROF, TICK, TICK)
    with contextlib.suppress(KeyboardInterrupt):
        job()
    signal.setitimer(signal.ITIMER_PROF, 0)
    return np.diff([*handled, time.perf_counter()]).max(), handled[-1] > handled[0] + WATCHED


def tandem():
    return build("tandem", c=1000).value


def solving(question, chain, *arguments, **options):
    return lambda: (question, (chain(), *arguments), options)


JOBS = {
    "uniformization": solving(smc.transient, tandem, 100, method="uniformization"),
    "krylov": solving(smc.transient, tandem, 100, method="krylov"),
    "shift-invert": solving(smc.transient, lambda: grid(700), 1e5, method="shift-invert"),
    "squaring": solving(smc.transient, lambda: grid(45), 1e9, method="squaring"),
    "gth": solving(smc.stationary, lambda: grid(600), method="gth"),
    "lu": solving(smc.stationary, lambda: grid(800), method="lu"),
    "bicgstab": solving(smc.long_run_reward, tandem, "customers", method="bicgstab"),
    "multilevel": solving(smc.stationary, lambda: grid(1400), method="multilevel"),
    "simulate": solving(smc.simulate, lambda: grid(1000), 1e6, paths=10, seed=1),
    "building": solving(smc.read, lambda: MODELS / "kanban.toml", constants={"t": 6}),
}


@pytest.mark.usefixtures("warm")
@pytest.mark.parametrize("name", JOBS)
def test_interrupt(measure, name):
    function, arguments, options = JOBS[name]()

    def watch():
        return longest_wait(lambda: function(*arguments, **options))

    run = measure(f"Ctrl-C: {name}", "sparsemc", lambda: in_fork(lambda: watch, 60))
    assert run.value is not None, run
    seconds, stopped = run.value
    span = f"its first {WATCHED} s" if stopped else "the whole job"
    measure.note(seconds=float(seconds), remark=f"the longest wait in {span}")
