"""Random condition texts beside Python's own result, for one step and for a batch; and the functions over time."""

import random

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym.problem.conditions import Condition
from safegym.problem.steps import Step
from tests.systems import Chain, near, rest

ROWS = 6
PYTHON = {"sqrt": np.sqrt, "sin": np.sin, "norm": np.linalg.norm, "pi": np.pi, "inf": np.inf}


def number(rng, depth):
    leaves = ["obs[0]", "obs[-1]", "reward", "info['cost']", "info.get('gone', 2)", "action[0]", "0.1", "2", "-1", "pi"]
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(leaves)
    a, b = number(rng, depth - 1), number(rng, depth - 1)
    forms = [f"({a} + {b})", f"({a} - {b})", f"{a} * {b}", f"{a} / 3", f"({a}) // 0.7", f"({a}) % 2", f"({a}) ** 2"]
    forms += [f"abs({a})", f"min({a}, {b})", f"max({a}, {b})", f"sqrt(abs({a}))", f"sin({a})", f"(-{a})"]
    return rng.choice(
        [*forms, "norm(obs[:2])", "sum(obs)", "max(obs)", "len(obs)", f"({truth(rng, depth - 1)})" + " * 2"]
    )


def truth(rng, depth):
    a, b, sign = number(rng, depth), number(rng, depth), rng.choice(["<", "<=", ">", ">=", "==", "!="])
    forms = [f"{a} {sign} {b}", f"-1 < {a} <= {b}", f"any(obs {sign} {a})", f"all(abs(obs) {sign} {b})", "terminated"]
    forms += [f"{a} < inf", "action[0] in (0, 1)", "info['mode'] == 'dock'"]
    if depth == 0:
        return rng.choice(forms)
    p, q = truth(rng, depth - 1), truth(rng, depth - 1)
    return rng.choice([*forms, f"not {p}", f"({p} and {q})", f"({p} or {q})", f"(({p}) & ({q}))", f"(({p}) | ({q}))"])


@pytest.mark.parametrize("seed", range(5))
def test_a_text_means_what_python_means(seed):
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    observations = numbers.choice([0.1, 2, -1, 0.7, -0.3], (ROWS, 3)).astype(np.float32)
    info = {"cost": numbers.integers(0, 3, ROWS).astype(float), "mode": numbers.choice(["dock", "run"], ROWS)}
    flags = numbers.random(ROWS) < 0.5, np.zeros(ROWS, dtype=bool)
    actions, rewards = numbers.integers(-1, 3, (ROWS, 1)), numbers.normal(size=ROWS)
    batch = Step(observations, actions, rewards, *flags, info, observations, batched=True)
    steps, seen = [batch.row(row) for row in range(ROWS)], set()
    for text in (truth(rng, 2) for _ in range(200)):
        names = ("obs", "action", "reward", "terminated", "info")
        expected = [bool(eval(text, PYTHON | {name: getattr(step, name) for name in names})) for step in steps]
        verdict = Condition.of(text).verdict
        assert [bool(verdict(step)) for step in steps] == expected, text
        assert np.broadcast_to(verdict(batch), ROWS).astype(bool).tolist() == expected, text
        seen.update(expected)
    assert seen == {True, False}


class Lossy(Chain):
    """Its reward is a NaN at the third step."""

    def step(self, action):
        observation, _, _, truncated, info = super().step(action)
        return observation, np.nan if self.time == 3 else 0.0, False, truncated, info


def test_a_nan_that_decides_a_text_is_a_failure_that_is_counted_apart():
    method = safegym.Episodes(episodes=10)
    certificate = safegym.certify(Lossy, unsafe="reward > 1", method=method, seed=0)
    assert certificate.n_failed == certificate.n_not_a_number == 10 and "NaN" in str(certificate)
    assert safegym.certify(Lossy, unsafe="truncated and reward > 1", method=method, seed=0).n_failed == 0
    with pytest.warns(safegym.SafeGymWarning, match="read a NaN"):
        assert safegym.certify(Lossy, unsafe=lambda step: step.reward > 1, method=method, seed=0).n_failed == 0


def calm_chain():
    return Chain(hazards=(0, 0), length=3)  # it shows 1 with probability 1/4, at its start and after each step


OVER_TIME = {
    "total(obs[0]) >= 2": 3 * 0.25**2 * 0.75 + 0.25**3,
    "held(obs[0] > 0, 2)": 2 * 0.25**2 - 0.25**3,
    "truncated and not ever(obs[0] > 0)": 0.75**3,
    "steps == 3 and previous(obs[0]) > obs[0]": 0.25 * 0.75,
    "episode_return >= 3 and obs[0] > 0": 0.25,
}


@pytest.mark.slow
@pytest.mark.parametrize("text", OVER_TIME)
def test_each_episode_has_a_past_of_its_own_alone_in_a_batch_and_in_a_log(text, tmp_path):
    method, count = safegym.Episodes(episodes=600), 600
    batched = safegym.certify(gym.vector.SyncVectorEnv([calm_chain] * 8), rest, unsafe=text, method=method, seed=0)
    alone = safegym.certify(calm_chain, unsafe=text, method=method, seed=0)
    assert near(alone.n_failed, count, OVER_TIME[text]) and near(batched.n_failed, count, OVER_TIME[text])
    safegym.collect(calm_chain, path=tmp_path / "log.npz", episodes=count, seed=0)
    assert safegym.certify_data(tmp_path / "log.npz", unsafe=text).n_failed == alone.n_failed
    with pytest.raises(ValueError, match="past"):
        safegym.certify(calm_chain, unsafe=text, method=safegym.Exact(), states="visited")
