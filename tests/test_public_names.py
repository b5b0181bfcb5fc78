"""Released names keep working, and type checkers see them."""

import ast
import inspect
from pathlib import Path

import pytest

import sparsemc as smc

OPTIONS = "rtol=1e-08, atol=1e-15, method='auto', progress=None"
SIGNATURES = {
    "transient": f"(chain, t, *, {OPTIONS})",
    "expected_reward": f"(chain, reward, t, *, {OPTIONS})",
    "accumulated_reward": f"(chain, reward, t=None, *, target=None, {OPTIONS})",
    "stationary": f"(chain, *, {OPTIONS})",
    "long_run_reward": f"(chain, reward, *, {OPTIONS})",
    "quasi_stationary": f"(chain, *, {OPTIONS})",
    "hitting_probability": (
        f"(chain, target, *, within=None, avoid=None, all_states=False, {OPTIONS})"
    ),
    "absorption_time": f"(chain, target=None, *, moment=1, all_states=False, {OPTIONS})",
    "absorption_probabilities": f"(chain, *, {OPTIONS})",
    "expm_multiply": (
        "(A, B, start=None, stop=None, num=None, endpoint=None, traceA=None, *, t=None, rtol=None)"
    ),
    "read": (
        "(path, *, kind=None, format=None, constants=None, initial=None, transpose=False, "
        "normalize=False, sheet=None)"
    ),
    "write": "(chain, path, *, format=None)",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    parameters = inspect.signature(getattr(smc, name)).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == SIGNATURES[name]


def test_every_public_name_loads_is_documented_and_is_typed():
    tree = ast.parse(Path(smc.__file__).read_text())
    typed = {node.asname for node in ast.walk(tree) if isinstance(node, ast.alias)}
    for name in smc.__all__:
        assert getattr(smc, name).__doc__
        assert name in typed
