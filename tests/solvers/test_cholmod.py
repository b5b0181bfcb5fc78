"""The versions of scikit-sparse: known ones give the same answers, and others are passed over."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.solvers.linear.methods import cholmod
from tests.chains import ctmc, independent
from tests.queries.test_long_run import assert_near, geometric, queue

pytestmark = pytest.mark.filterwarnings("error")

GRID = ctmc(independent(queue(50, 1, 1.25), queue(50, 2, 1)))


@pytest.fixture(params=["0.99.0", "0.40.1", "1.4.0", "0.3"])
def unknown_version(request, monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", SimpleNamespace(__version__=request.param))
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", SimpleNamespace())
    return request.param


@pytest.mark.parametrize("method", ["auto", "lu"])
def test_an_unknown_version_is_passed_over(unknown_version, method):
    law = np.kron(geometric(50, 0.8), geometric(50, 2))
    assert_near(smc.stationary(GRID, method=method), law, 1e-8)


def test_cholesky_names_an_unknown_version(unknown_version):
    with pytest.raises(smc.ModelError, match=f"0.4 or 0.5.* is {unknown_version}.*pip install"):
        smc.stationary(GRID, method="cholesky")


@pytest.mark.backend
def test_the_order_puts_the_hub_of_a_star_last():
    pytest.importorskip("sksparse.cholmod")
    star = 100 * np.eye(30)
    star[0, 1:] = star[1:, 0] = 1
    order = cholmod.load().order(sp.csc_matrix(star))
    assert sorted(order) == list(range(30))
    assert order[-1] == 0


@pytest.mark.backend
@pytest.mark.parametrize("ordering", ["default", "natural"])
def test_pivots_that_differ_widely_give_no_warning(ordering):
    pytest.importorskip("sksparse.cholmod")
    solve = cholmod.load().factor(sp.csc_matrix([[2, -1e-20], [-1e-20, 1e-40]]), ordering)
    assert solve(np.array([1.0, 0])) == pytest.approx([1, 1e20], rel=1e-13)


@pytest.mark.backend
def test_singular_and_indefinite_matrices_print_nothing():
    pytest.importorskip("sksparse.cholmod")
    code = (
        "import scipy.sparse as sp; from sparsemc.solvers.linear.methods import cholmod\n"
        "cholmod.load().factor(sp.csc_matrix([[1.0, -1], [-1, 1]]), 'natural')\n"
        "cholmod.load().factor(sp.csc_matrix([[1.0, -2], [-2, 1]]), 'natural', definite=False)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
