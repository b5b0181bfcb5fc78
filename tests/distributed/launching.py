"""Start real MPI ranks on this machine alone, over shared memory."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Open MPI's settings, as variables so that another MPI ignores them.
SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMP_NUM_THREADS": "1",
}
# On a busy machine a rank waits a time slice for each message from another core. Ranks that share
# one core hand it to each other instead.
ON_ONE_CORE = {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}


def launch(ranks, *arguments, cwd=None, timeout=120, timed=False):
    """Run Python with these arguments on so many ranks. A hang ends in ``TimeoutExpired``."""
    if not (find_spec("petsc4py") and find_spec("mpi4py") and shutil.which("mpiexec")):
        pytest.skip("needs petsc4py, mpi4py and mpiexec")
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, **SETTINGS, "PYTHONPATH": paths, "TERM": "dumb"}
    command = ["mpiexec", "-n", str(ranks), sys.executable, *map(str, arguments)]
    if not timed and shutil.which("taskset"):
        environment |= ON_ONE_CORE
        command = ["taskset", "-c", str(max(os.sched_getaffinity(0))), *command]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=cwd, env=environment, text=True, **streams) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        finally:
            process.terminate()  # Unlike a kill, this lets mpiexec end its ranks.
    return subprocess.CompletedProcess(command, process.returncode, out, err)
