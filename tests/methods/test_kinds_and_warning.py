"""Success, kinds of failure and the warning, on an env whose rates are known in closed form."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import safegym
from safegym.report.page import report_page
from tests.systems import at_most, near, rest, rest_all

LENGTH, LEAD = 4, 3
ONE = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
KINDS = {"crash": "info.crash", "spill": "info.spill"}
RATES = {"crash": 1 / 5, "spill": 1 / 20}


class Omens(gym.vector.VectorEnv):
    """Shows one uniform x all along. The last step crashes with chance x⁴, and a quarter of crashes spill too."""

    single_observation_space = single_action_space = ONE
    metadata = {"autoreset_mode": AutoresetMode.DISABLED}

    def __init__(self, slots=500):
        self.num_envs, self.time, self.omen = slots, np.zeros(slots, int), np.zeros((slots, 1))
        self.observation_space = self.action_space = gym.vector.utils.batch_space(ONE, slots)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        slots = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        self.time[slots], self.omen[slots] = 0, self.np_random.random((slots.sum(), 1))
        return self.omen.copy(), {}

    def step(self, actions):
        self.time += 1
        luck, chance = self.np_random.random(self.num_envs), (self.time == LENGTH) * self.omen[:, 0] ** 4
        info = {"crash": luck < chance, "spill": luck < chance / 4}
        return self.omen.copy(), np.ones(self.num_envs), info["crash"], self.time == LENGTH, info


class Omen(gym.Env):
    observation_space = action_space = ONE

    def __init__(self):
        self.batch = Omens(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.batch.np_random = self.np_random
        return self.batch.reset()[0][0], {}

    def step(self, action):
        *results, info = self.batch.step(action)
        return *(values[0] for values in results), {name: bool(values[0]) for name, values in info.items()}


def true_rates(certificate):
    """Of the flag that was fitted: the share of failures that it catches, and of safe episodes that it rises in."""
    omens = (np.arange(20_000) + 0.5) / 20_000
    flagged = certificate._bound.scores(omens[:, None], certificate.safe_set) < certificate._bound.threshold
    return np.average(flagged, weights=omens**4), np.average(flagged, weights=1 - omens**4)


@pytest.mark.slow
def test_the_interval_the_kinds_and_the_warning_hold_together():
    trials, method, wrong, false_rates = 30, safegym.Episodes(0.6, episodes=1500, lead=LEAD), 0, []
    for seed in range(trials):
        certificate = safegym.certify(Omens, rest_all, unsafe=KINDS, method=method, horizon=LENGTH, seed=seed)
        caught, false = true_rates(certificate)
        claims = [(certificate.episode_safety, 0.8), (certificate.warning.caught, caught)]
        claims += [(certificate.warning.false_warnings, false)]
        claims += [((kind.low, kind.high), RATES[name]) for name, kind in certificate.kinds.items()]
        wrong += not all(low <= truth <= high for (low, high), truth in claims)
        false_rates.append(false)
        assert caught > 3 * false
    assert at_most(wrong, trials, 0.4) and 0.06 < np.median(false_rates) < 0.12


@pytest.fixture(scope="module")
def omen():
    method = safegym.Episodes(episodes=1500, lead=LEAD)
    return safegym.certify(Omen, rest, unsafe=KINDS, method=method, horizon=LENGTH, seed=0)


def test_the_kinds_reach_the_sentence_the_file_the_page_and_replay(omen, tmp_path):
    omen.save(tmp_path / "omen.json")
    stored = safegym.load(tmp_path / "omen.json")
    assert stored.kinds == omen.kinds and stored.warning == omen.warning and "spill " in str(stored)
    assert "<td>spill</td>" in report_page(stored) and "falsely" in str(stored)
    seed = next(failure.seed for failure in omen.failures if "spill" in failure["kinds"])
    assert f"recurred: the episode with seed {seed}" in str(safegym.replay(stored, Omen, rest, kind="spill"))
    assert safegym.audit(stored, Omen, rest, episodes=200, seed=1).passed


def test_the_wrapper_raises_the_flag_and_the_shield_acts_on_it(omen):
    wrapped = safegym.PACSafetyWrapper(Omen(), rest, certificate=omen)
    shielded = safegym.Shield(Omen(), omen, rest, on_warning=True)
    flags = [wrapped.reset(seed=seed)[1]["pac_safety"]["warning"] for seed in range(300)]
    acted = [shielded.reset(seed=seed) and shielded.step(np.zeros(1))[4]["shield"]["active"] for seed in range(300)]
    caught, false = true_rates(omen)
    assert acted == flags and near(sum(flags), 300, 0.2 * caught + 0.8 * false)


def test_too_few_episodes_give_no_warning_and_say_what_would_be_enough():
    certificate = safegym.certify(Omen, rest, unsafe="terminated", method=safegym.Episodes(episodes=30), seed=0)
    assert certificate.warning is None and "would be enough" in str(certificate)
    with pytest.raises(ValueError, match="warning"):
        safegym.Shield(Omen(), certificate, rest, on_warning=True)


def test_an_episode_with_no_success_fails_at_its_last_step():
    method = safegym.Episodes(episodes=500)
    alone = safegym.certify(Omen, rest, success="steps == 2 and obs[0] < 0.7", method=method, seed=0)
    assert near(alone.n_failed, 500, 0.3) and "succeeded" in str(alone)
    assert {failure.step for failure in alone.failures} == {LENGTH}
    both = safegym.certify(Omen, rest, unsafe=KINDS, success="obs[0] < 0.7", method=method, seed=0)
    assert list(both.kinds) == ["crash", "spill", "no success"]


def test_a_function_may_ask_the_env():
    method = safegym.Episodes(episodes=200)
    certificate = safegym.certify(
        Omen, rest, unsafe=lambda step: step.env.batch.omen[0, 0] > 0.5, method=method, seed=0
    )
    assert near(certificate.n_failed, 200, 0.5)
