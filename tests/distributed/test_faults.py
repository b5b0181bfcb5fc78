"""A fault on one rank ends the run, with one message and no partial file."""

import textwrap

import pytest

from sparsemc.formats.io import atomic
from tests.distributed.launching import launch

pytestmark = pytest.mark.backend

START = """
import os, signal, sys, time
import numpy as np
import sparsemc as smc
import sparsemc.distributed as dist
from sparsemc.distributed import faults, vectors

faults._GRACE = 1.5
chain = dist.from_rows(6, lambda states: np.roll(np.eye(6), 1, axis=1)[states])
"""


def run(ranks, code, folder):
    return launch(ranks, "-c", START + textwrap.dedent(code), cwd=folder, timeout=90)


def test_errors_in_the_midst_of_a_solve(tmp_path):
    code = """
        def progress(share):
            if dist.rank():
                raise smc.ModelError("The disk is on fire.")
        dist.transient(chain, 100, progress=progress)
    """
    done = run(3, code, tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("The disk is on fire.") == 1


@pytest.mark.parametrize("afterwards", ["dist.stationary(chain)", "pass"])
def test_an_error_in_the_programs_own_code(tmp_path, afterwards):
    done = run(2, f"1 / (dist.rank() - 1); {afterwards}", tmp_path)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError") == 1


@pytest.mark.parametrize(
    "code",
    [
        "dist.rank() and sys.exit(1); dist.stationary(chain)",
        "dist.rank() or dist.stationary(chain)",
        "dist.transient(chain, 100, progress=lambda share: dist.rank() and sys.exit(1))",
    ],
)
def test_ranks_that_end_while_another_goes_on(tmp_path, code):
    done = run(3, code, tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("while other ranks went on") == 1


def test_one_rank_may_work_on_after_the_last_call(tmp_path):
    done = run(2, "dist.rank() or time.sleep(2) or print('done')", tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "done\n", "")


def test_an_error_before_the_first_chain(tmp_path):
    code = "import sparsemc.distributed as d; 1 / (d.rank() - 1); d.read('absent.umb')"
    done = launch(2, "-c", code, cwd=tmp_path, timeout=90)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError") == 1


@pytest.mark.parametrize(("victim", "nameless"), [(0, True), (1, True), (1, False)])
def test_a_rank_killed_while_writing_leaves_the_old_file(tmp_path, victim, nameless):
    if nameless and not (trial := atomic._nameless(tmp_path)):
        pytest.xfail("this file system has no nameless files")
    if nameless:
        trial.close()
    (tmp_path / "law.npy").write_text("old")
    code = f"""
        from sparsemc.formats.io import atomic

        def die_once_the_file_is_begun(part):
            vectors.world().comm.barrier()
            yield part[:0]
            if dist.rank() == {victim}:
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(60)

        law, vectors._pieces = dist.transient(chain, 1), die_once_the_file_is_begun
        if not {nameless}:
            atomic._nameless = lambda folder: None
        dist.write(law, "law.npy")
    """
    assert run(2, code, tmp_path).returncode == 128 + 9
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"law.npy": "old"}
