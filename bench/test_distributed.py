"""What a second rank saves in memory and gains in time, on more than ten million states."""

import json

import pytest
from scipy.linalg import expm

import sparsemc as smc
from bench.harness import MODELS, ROOT
from bench.test_operators import lumped
from tests.distributed.launching import launch

pytestmark = pytest.mark.large

#: The most of one rank's peak memory that each of two may take, and the least of the triad's
#: speed-up that the solve must get.
MOST_MEMORY, LEAST_GAIN = 0.6, 0.75


def tandem(room):
    """Some nine customers arrive by then, so a shorter queue with their rate has the same mean."""
    t = 1e-3
    short = smc.read(MODELS / "tandem.toml", constants={"c": 100, "arrival": 4 * room})
    truth = smc.expected_reward(short, "customers", t, rtol=1e-12).value
    return {"c": room}, "customers", t, truth


def plant(count):
    t = 0.1
    Q, failed = lumped(count)
    return {"N": count}, "failures", t, expm(t * Q)[0] @ failed


#: The model, its size, and the targets that it must meet. The smaller plant has no matrix to share
#: out, and so few vectors that the interpreter and its libraries alone keep it from the first.
#: A plant's shocks link every state to the other rank, so its gain is only reported.
CASES = {
    "tandem": (tandem, 2300, {"memory", "gain"}),
    "plant": (plant, 15, set()),
    "larger plant": (plant, 16, {"memory"}),
}


@pytest.fixture(scope="module")
def on_one_rank():
    return {}


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_transient_reward(measure, on_one_rank, name, ranks):
    model, size, targets = CASES[name]
    constants, reward, t, truth = model(size)
    arguments = MODELS / f"{model.__name__}.toml", json.dumps(constants), reward, t
    done = measure(
        f"{name}, distributed: a reward at a time",
        f"sparsemc, {ranks} rank{'s' * (ranks > 1)}",
        lambda: launch(ranks, ROOT / "bench" / "on_ranks.py", *arguments, timeout=900, timed=True),
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    error, bound = abs(report.pop("value") - truth), report.pop("bound")
    measure.note(error=error / truth, bound=bound / truth, **report)
    assert report["proved"] and error <= bound + 1e-12 * truth
    assert report["states"] >= 10**7
    if ranks == 1:
        on_one_rank[name] = report
    elif alone := on_one_rank.get(name):
        memory = report["peak_bytes"] / alone["peak_bytes"]
        gain, triad = (alone[key] / report[key] for key in ("seconds", "triad_seconds"))
        measure.note(
            remark=f"each rank peaks at {memory:.0%} of one; "
            f"{gain:.2f} times as fast, and a triad {triad:.2f}"
        )
        if "memory" in targets:
            assert memory <= MOST_MEMORY
        if "gain" in targets:
            assert gain >= LEAST_GAIN * triad
