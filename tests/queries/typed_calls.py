"""The manual's ways to ask, which mypy must accept."""

import numpy as np

import sparsemc as smc


def ask_everything() -> float:
    pumps = smc.CTMC.from_rates([[0, 1], [0, 0]], labels={"down": [1]}, variables={"n": [0, 1]})
    rules = smc.Rules().variable("n", max=1).transition(when="n == 0", rate=1, update="n = 1")
    queue = smc.LevelChain(lambda k: {k + 1: 1.0, k - 1: 2.0} if k else {1: 1.0})
    finite: list[smc.Chain | smc.Model] = [pumps, rules]
    results: list[smc.Result] = [
        smc.transient(queue, 1.0),
        smc.marginal(queue, smc.stationary(queue), "level"),
        smc.expected_reward(queue, lambda k: k, np.linspace(0, 1, 3)),
        smc.long_run_reward(queue, "level", rtol=1e-3, progress=lambda share: None),
        smc.hitting_probability(queue, lambda k: k >= 3, within=[1, 2]),
        smc.stationary(queue.truncated(3).with_initial(1), method="gth"),
    ]
    for chain in finite:
        results += [
            smc.accumulated_reward(chain, "n + 1", 2, target="n == 1"),
            smc.absorption_time(chain, moment=2, all_states=True),
            smc.absorption_probabilities(chain),
            smc.marginal(chain, smc.quasi_stationary(chain), "n"),
        ]
    return len(smc.classify(rules).closed) + float(smc.absorption_time(rules)) + len(results)


def refuse_a_matrix() -> None:
    smc.stationary([[-1, 1], [1, -1]])  # type: ignore[arg-type]
