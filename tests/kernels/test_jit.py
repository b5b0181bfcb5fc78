"""When numba is loaded, and where its cache goes."""

import os
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import sparsemc
from sparsemc.kernels.compensated import accurate_dot, two_product

SMALL = """
import sys, numpy as np, sparsemc as smc
rates = np.eye(100, k=1) + 2 * np.eye(100, k=-1) + 0.1 * np.eye(100, k=7)
chain = smc.CTMC.from_rates(rates)
smc.stationary(chain), smc.transient(chain, 5.0), smc.absorption_time(chain, [99])
smc.hitting_probability(chain, [20], within=3.0), smc.long_run_reward(chain, np.arange(100))
print(*{"numba", "networkx", "scipy.stats", "pandas", "rich", "matplotlib"} & set(sys.modules))
"""
CACHED = """
import numpy as np
from sparsemc.kernels.compensated import accurate_dot
assert accurate_dot(np.ones(10**5), np.ones(10**5)) == 10**5
print(len(accurate_dot.compiled.stats.cache_hits))
"""


def run(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_a_small_chain_loads_nothing_heavy():
    assert run(SMALL) == ""


def test_the_cache_works_where_neither_the_package_nor_the_home_can_be_written(tmp_path):
    copy = tmp_path / "site" / "sparsemc"
    shutil.copytree(Path(sparsemc.__file__).parent, copy, ignore=shutil.ignore_patterns("__py*"))
    # A file where a folder is needed stops even root, whom permissions do not.
    (copy / "kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    home = str(tmp_path / "home")
    env |= {"HOME": home, "XDG_CACHE_HOME": home, "TMPDIR": str(tmp_path)}
    assert [run(CACHED, env=env, cwd=copy.parent) for _ in range(2)] == ["0", "1"]


@given(*[st.floats(1e-100, 1e100) | st.floats(-1e100, -1e-100)] * 2)
def test_a_product_and_its_error_are_exact_interpreted_and_compiled(a, b):
    product, error = two_product(a, b)
    assert Fraction(product) + Fraction(error) == Fraction(a) * Fraction(b)
    assert accurate_dot.compiled(np.array([a, 1.0]), np.array([b, -product])) == error
