import math

import numpy as np
import pytest
from scipy import special, stats

import sparsemc as smc


def birth_death(birth, death, **options):
    return smc.LevelChain(lambda k: {k + 1: birth(k), k - 1: death(k) if k else 0}, **options)


def queue(arrival, service=1.0, **options):
    return birth_death(lambda k: arrival, lambda k: service, **options)


def branching(birth, death, **options):
    """One individual starts in level 0; the extinct state is its second phase."""

    def blocks(k):
        if k == 0:
            return {0: [[0, death], [0, 0]], 1: [[birth], [0]]}
        return {k + 1: birth * (k + 1), k - 1: [[death * 2, 0]] if k == 1 else death * (k + 1)}

    return smc.LevelChain(blocks, **options)


def extinct(k):
    return [False, True] if k == 0 else False


def holds(result, truth, *, proved):
    assert result.proved == proved
    assert np.all(np.abs(result.value - truth) <= result.error + 1e-14 * np.abs(truth))


POISSON = smc.LevelChain(lambda k: {k + 1: 10.0})


@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
def test_the_leak_is_a_proved_part_of_a_transient_law(rtol):
    times = [3.5, 0, 1]
    result = smc.transient(birth_death(lambda k: 40, lambda k: k), iter(times), rtol=rtol)
    law = stats.poisson(40 * -np.expm1(-np.array(times))[:, None])
    levels = np.arange(result.value.shape[1])
    distance = np.abs(result.value - law.pmf(levels)).sum(axis=1) + law.sf(levels[-1])[:, 0]
    assert result.proved and result.stats["levels"] == levels.size
    assert (distance <= result.error + 1e-13).all() and (result.error <= rtol + 1e-15).all()


def test_a_missed_tolerance_still_has_a_true_bound():
    with pytest.raises(smc.ConvergenceError, match="max_levels = 12") as caught:
        smc.transient(smc.LevelChain(lambda k: {k + 1: 10.0}, max_levels=12), 1)
    assert caught.value.result.proved
    assert caught.value.result.error == pytest.approx(stats.poisson(10).sf(11), 1e-6)


def test_an_explosion_is_no_answer():
    with pytest.raises(smc.ConvergenceError, match="explode"):
        smc.transient(smc.LevelChain(lambda k: {k + 1: (k + 1) ** 2}, max_levels=100), 2)


def test_probabilities_are_proved_and_unbounded_rewards_are_estimated():
    tail = stats.poisson(20).sf(59)
    holds(smc.expected_reward(POISSON, "level >= 60", 2, atol=0), tail, proved=True)
    holds(smc.expected_reward(POISSON, lambda k: k >= 60, 2, atol=0), tail, proved=False)
    holds(smc.hitting_probability(POISSON, "level == 60", within=2, atol=0), tail, proved=True)
    holds(smc.expected_reward(POISSON, lambda k: k * k, [1, 5]), [110, 2550], proved=False)
    holds(smc.expected_reward(POISSON, lambda k: k - 50, 5), 0, proved=False)
    holds(smc.accumulated_reward(POISSON, "level", [0, 4]), [0, 80], proved=False)
    holds(smc.accumulated_reward(POISSON, "level > 0", 4), 4 + math.expm1(-40) / 10, proved=True)


def test_a_reward_that_starts_beyond_the_first_truncations_is_found():
    holds(smc.expected_reward(POISSON, lambda k: 2.0 * (k > 150), 100), 2, proved=False)
    holds(smc.long_run_reward(queue(0.9), lambda k: k >= 120), 0.9**120, proved=False)


def test_truth_values_on_the_first_levels_do_not_make_a_function_a_set():
    late = smc.expected_reward(POISSON, lambda k: k > 40 and 1e30, 0.2)
    holds(late, 1e30 * stats.poisson.sf(40, 2), proved=False)
    assert not smc.expected_reward(POISSON, lambda k: k > 10**6 and 1e300, 0.2).proved
    assert not smc.accumulated_reward(POISSON, lambda k: k > 99 and 1e300, 1e-20).proved
    mixed = smc.expected_reward(POISSON, "1e30 if level > 40 else 0", 0.2)
    holds(mixed, late.value, proved=False)


def test_a_target_that_bounds_the_levels_gives_proofs():
    def far(k):
        return k >= 70

    holds(smc.absorption_time(POISSON, far), 7, proved=True)
    holds(smc.absorption_time(POISSON, far, moment=2), 49.7, proved=True)
    holds(smc.accumulated_reward(POISSON, "level", target=far), 241.5, proved=True)
    holds(smc.accumulated_reward(POISSON, "level", 1e3, target=far), 241.5, proved=True)


@pytest.mark.parametrize("load", [0.1, 0.97])
def test_the_long_run_of_a_queue(load):
    result = smc.stationary(queue(load))
    levels = np.arange(result.value.size)
    distance = np.abs(result.value - (1 - load) * load**levels).sum() + load**levels.size
    assert not result.proved and distance <= result.error + 1e-14
    holds(smc.long_run_reward(queue(load), lambda k: k), load / (1 - load), proved=False)


def test_a_few_levels_can_be_enough():
    holds(smc.long_run_reward(queue(0.01, max_levels=16), "level == 0"), 0.99, proved=False)


def test_resets_and_a_phase_whose_only_way_is_up():
    def blocks(k):
        return {k: [[0, 1], [0, 0]], k + 1: [[0, 0], [1, 0]]} | (
            {0: [[0.25, 0], [0, 0]]} if k else {}
        )

    # Each level from 1 on is passed with probability 0.8, and takes 0.8 + 0.8 on average.
    holds(smc.long_run_reward(smc.LevelChain(blocks), "level == 0"), 2 / 10, proved=False)


def test_two_infinite_classes_keep_their_weights():
    def blocks(k):
        return {k + 1: np.diag([0.2, 0.5]), k - 1: np.eye(2) * (k > 0)}

    chain = smc.LevelChain(blocks, initial=[0.3, 0.7])
    holds(smc.long_run_reward(chain, "level"), 0.3 * 0.25 + 0.7, proved=False)


def test_a_jump_far_beyond_the_first_truncations_counts():
    chain = smc.LevelChain(lambda k: {0: 1} if k else {1: 1, 500: 1})
    holds(smc.long_run_reward(chain, "level"), 501 / 3, proved=True)
    assert smc.stationary(chain).value[500] == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "chain",
    [queue(1.0, max_levels=500), queue(2.0, max_levels=500), branching(2, 1, max_levels=100)],
    ids=["null recurrent", "transient", "supercritical"],
)
def test_no_stationary_law(chain):
    for ask in (smc.stationary, lambda c: smc.long_run_reward(c, "level == 0")):
        with pytest.raises(smc.ConvergenceError, match="a stationary law may not exist"):
            ask(chain)


def test_a_finite_chain_is_proved():
    result = smc.stationary(birth_death(lambda k: k < 2, lambda k: 1))
    assert result.proved and result.value == pytest.approx([1 / 3] * 3)


def test_certain_extinction():
    chain = branching(0.5, 1)
    holds(smc.hitting_probability(chain, extinct), 1, proved=True)
    holds(smc.hitting_probability(chain, None), 1, proved=True)
    holds(smc.absorption_probabilities(chain), [1], proved=True)
    holds(smc.absorption_time(chain), 2 * math.log(2), proved=False)
    holds(smc.accumulated_reward(chain, "level + 1", target=extinct), 2, proved=False)
    holds(smc.long_run_reward(chain, extinct), 1, proved=False)
    law = smc.quasi_stationary(chain)
    assert law.value[:4] == pytest.approx([0.5, 0, 0.25, 0.125], abs=1e-8)
    assert law.stats["decay_rate"] == pytest.approx(0.5)


def test_escape_to_infinity_is_an_estimate():
    chain = branching(2, 1, max_levels=300)
    holds(smc.hitting_probability(chain, extinct), 0.5, proved=False)
    holds(smc.absorption_probabilities(chain), [0.5], proved=False)
    result = smc.absorption_time(chain, extinct)
    assert result.value == math.inf and not result.proved


def test_a_far_target_is_not_taken_for_an_escape():
    chain = branching(2, 1)
    result = smc.hitting_probability(chain, lambda k: extinct(k) if k == 0 else k == 999)
    holds(result, 1, proved=True)
    holds(smc.hitting_probability(chain, "level == 999", avoid=extinct), 0.5, proved=True)


def test_an_infinite_mean_does_not_settle():
    with pytest.raises(smc.ConvergenceError, match="mean may be infinite"):
        smc.absorption_time(branching(1, 1, max_levels=200), extinct)


def test_a_heavy_tail():
    chain = birth_death(lambda k: 1, lambda k: (1 + 1 / k) ** 4)  # Level k weighs (k + 1)**-4.
    holds(smc.long_run_reward(chain, "level == 0", rtol=1e-6), 1 / special.zeta(4), proved=False)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: smc.absorption_time(c, "level == 3", all_states=True), r"chain\.truncated"),
        (lambda c: smc.hitting_probability(c, [3]), "function of the level"),
        (lambda c: smc.hitting_probability(c, lambda k: k), "target gives numbers"),
        (lambda c: smc.expected_reward(c, lambda k: [1, 2], 1), r"reward\(0\) has shape"),
        (lambda c: smc.long_run_reward(c, lambda k: math.inf), "inf in level 0"),
        (lambda c: smc.transient(c, -1), "t is -1"),
        (lambda c: smc.transient(c, 1, rtol=-1), "rtol is -1"),
        (lambda c: smc.transient(c, 1, method="magic"), "no method 'magic'"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(smc.ModelError, match=message):
        ask(queue(0.5))


def test_a_second_mode_behind_unlikely_levels_is_found():
    def death(k):
        return 0.4 if 30 <= k <= 120 else 3

    law = np.cumprod([1, *(1 / death(k) for k in range(1, 300))])
    found = smc.long_run_reward(birth_death(lambda k: 1, death), lambda k: k)
    assert found.value == pytest.approx(law @ np.arange(300) / law.sum(), rel=1e-8)


def test_a_queue_that_collapses_under_a_rare_load_has_no_stationary_law():
    chain = birth_death(lambda k: 1, lambda k: 3 if k < 30 else 0.5, max_levels=400)
    with pytest.raises(smc.ConvergenceError, match="stationary law may not exist"):
        smc.stationary(chain)
