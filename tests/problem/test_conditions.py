"""Conditions as text: what they mean, what is refused, and that they never run code."""

import random

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym.problem.names import Names
from safegym.problem.rule import FAILED, FailureRule
from safegym.problem.steps import Step
from tests.systems import Chain

STEP = Step(
    {"goal": np.array([3.0, 4.0, 0.01])},
    np.array([-1.6]),
    -100.0,
    True,
    False,
    {"cost": 0.0, "crashed": True, "lost": float("nan")},
    np.array([7.0, 2.0]),
)


def fails(text):
    return FailureRule.of(None, text, None).on(Names(("gap", "speed (km/h)"))).ending(STEP) == FAILED


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("terminated and reward <= -100", True),
        ("info.cost > 0", False),
        ("info.crashed", True),
        ("not info.crashed or truncated", False),
        ("abs(action[0]) > 1.5 and obs.goal[2] < 0.02", True),
        ("norm(obs.goal) > 5.1", False),
        ("not 5 <= gap <= 15", False),
        ("`speed (km/h)` * 2 == 4", True),
        ("any(state > 6) and not all(state > 6)", True),
        ("max(gap, 9) - min(state) == 7", True),
        ("info.lost > 0", True),
        ("not info.lost > 0", True),
    ],
)
def test_a_condition_means_what_it_says_and_nan_is_never_safe(text, expected):
    assert fails(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("info.kost > 0", "cost"),
        ("gapp < 5", "reward"),
        ("reward >", "reward >"),
        ("reward > 0 and " * 200 + "1", "2,000"),
        ("not " * 100 + "reward", "deep"),
        ("__import__('os').getpid()", "abs"),
        ("obs.__class__", "__class__"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_condition_is_refused_before_sampling(text, message):
    env = Chain()
    with pytest.raises(ValueError, match=message):
        safegym.certify(env, unsafe=text)
    assert env.steps < 50


def test_fuzzed_text_gives_a_verdict_or_a_plain_error():
    words = "obs info . goal cost state gap action reward [ ] ( ) , : - + * / ** < == and or not abs norm min 0 1 9e999"
    words += " ` ' lambda __class__ open for in if { } \0 é 999999999999999999999"
    rng, outcomes = random.Random(0), set()
    for _ in range(6000):
        text = rng.choice(["", " "]).join(rng.choices(words.split(" "), k=rng.randint(1, 6)))
        try:
            outcomes.add(bool(fails(text)))
        except safegym.SafeGymError:
            outcomes.add("refused")
    assert outcomes == {True, False, "refused"}


def test_a_box_takes_names_and_lists_them_when_one_is_wrong():
    named = safegym.Box.of({"pole angle (rad)": (-0.01, 0.01)})
    method = safegym.Episodes(episodes=5)
    assert safegym.certify("CartPole-v1", lambda _: 0, safe_set=named, method=method, seed=0).n_failed == 5
    for wrong in (safegym.Box.of(angel=(0, 1)), safegym.Box([0], [1])):
        with pytest.raises(ValueError, match=r"cart position.*pole rate"):
            safegym.certify("CartPole-v1", lambda _: 0, safe_set=wrong)


@pytest.mark.parametrize("own", [lambda step: True, {"crash": "reward > 0"}])
def test_a_condition_of_the_env_that_is_not_used_is_named(own):
    env = gym.make("CartPole-v1")
    env.unwrapped.unsafe = own
    with pytest.warns(safegym.SafeGymWarning, match="pass it as unsafe="):
        safegym.certify(env, lambda observation: 0, method=safegym.Episodes(episodes=5), seed=0)
