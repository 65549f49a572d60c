"""How `Episodes` runs: its limits, its workers and folders, and the envs that nothing else can take."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym import Episodes
from tests.systems import Chain, Coin, balance, near, rest

SOME = Episodes(episodes=150)


@pytest.mark.parametrize(("budget", "length", "copies"), [(3000, 12, 1), (9000, 200, 1), (20_000, 300, 64)])
def test_the_budget_is_kept_and_used(budget, length, copies):
    envs = []

    def make():
        envs.append(gym.wrappers.TimeLimit(Chain((0.001, 0.01), 10**6), length))
        return envs[-1]

    certificate = safegym.certify(make, method=Episodes(budget=budget), copies=copies, seed=0)
    assert sum(env.unwrapped.steps for env in envs) <= certificate.steps <= budget
    assert certificate.details["episode_steps"] >= 0.9 * certificate.steps > 0.8 * budget


@pytest.mark.slow
@pytest.mark.parametrize("method", [SOME, Episodes(budget=4000)])
def test_workers_do_not_change_the_certificate(method):
    assert safegym.certify(Chain, method=method, seed=1, workers=2) == safegym.certify(Chain, method=method, seed=1)


def test_a_run_folder_is_extended_with_the_same_bands(tmp_path, drawn):
    first = safegym.certify(Chain, method=Episodes(budget=4000), seed=0, run_dir=tmp_path)
    done = {chunk.index for chunk in drawn}
    drawn.clear()
    longer = safegym.certify(Chain, method=Episodes(budget=9000), run_dir=tmp_path)
    assert drawn and not done & {chunk.index for chunk in drawn}
    assert longer.n_episodes > 2 * first.n_episodes and longer._bound.edges == first._bound.edges
    with pytest.raises(ValueError, match="Give that or more"):
        safegym.certify(Chain, method=Episodes(budget=5000), run_dir=tmp_path)


def test_ctrl_c_gives_the_episodes_so_far():
    class Interrupted(Chain):
        def step(self, action):
            if self.steps == 3000:
                self.steps += 1
                raise KeyboardInterrupt
            return super().step(action)

    certificate = safegym.certify(Interrupted(), seed=0)
    assert certificate.details["stopped_by"] == "interrupt" and 200 < certificate.n_episodes < 400


@pytest.mark.parametrize(("required", "status"), [(0.5, 0), (0.9, 1)])
def test_a_requirement_stops_the_run_once_it_is_settled(cli, required, status):
    result = cli("certify", "tests.systems:Chain", "--require", required, "--seed=0", "--out=c.json")
    assert result.status == status and safegym.load("c.json").steps < 20_000


def test_an_env_that_ignores_its_seed_and_cannot_be_copied_works():
    class Served(Chain):
        exclusive = True

        def reset(self, *, seed=None, options=None):
            assert options is None
            return super().reset()

        def __deepcopy__(self, memo):
            raise AssertionError("copied")

    env = Served()
    env.np_random = np.random.default_rng(0)
    certificate = safegym.certify(env, method=SOME)
    assert near(certificate.n_failed, 150, 1 - env.safety())


def test_an_unsafe_start_is_a_failed_episode():
    make, half = lambda: gym.wrappers.TimeLimit(Coin(0.0), 3), safegym.Box([0], [0.5])
    certificate = safegym.certify(make, safe_set=half, method=SOME, seed=0)
    assert near(certificate.n_failed, 150, 0.5) and certificate.details["unsafe_starts"] == certificate.n_failed
    assert safegym.certify(make, safe_set=half, method=SOME, states=[0.2], seed=0).n_failed == 0


def test_images_get_the_episodes_bound_and_a_hint():
    def make():
        space = gym.spaces.Box(0, 255, (80, 80, 3), np.uint8)
        return gym.wrappers.TransformObservation(Chain(), lambda _: np.zeros(space.shape, np.uint8), space)

    certificate = safegym.certify(make, rest, method=SOME, seed=0)
    assert near(certificate.n_failed, 150, 1 - Chain().safety()) and "features=" in str(certificate)


def test_a_step_with_six_values_has_its_cost_in_info():
    class Costed(Chain):
        unsafe = None

        def step(self, action):
            observation, reward, failed, truncated, _ = super().step(action)
            return observation, reward, float(failed), False, truncated, {}

    certificate = safegym.certify(Costed, method=SOME, seed=0)
    assert "info.cost > 0" in str(certificate) and near(certificate.n_failed, 150, 1 - Chain().safety())


@pytest.mark.parametrize(("endings", "failed"), [(None, True), ("unsafe", True), ("safe", False)])
@pytest.mark.filterwarnings("ignore::safegym.SafeGymWarning")
def test_a_termination_inside_the_safe_set_is_what_the_user_says(endings, failed):
    class Ends(Chain):
        unsafe = None

    make, wide = functools.partial(Ends, (1, 1)), safegym.Box([-1], [2])
    certificate = safegym.certify(make, safe_set=wide, endings=endings, method=SOME, seed=0)
    assert certificate.n_failed == 150 * failed and ("endings=" in str(certificate)) == (endings is None)


@pytest.mark.parametrize(("pattern", "word"), [(lambda n: n > 200, "drift"), (lambda n: n // 10 % 2, "cluster")])
def test_dependent_failures_are_refused(pattern, word):
    episodes = itertools.count()

    class Wearing(Chain):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.worn = pattern(next(episodes))
            return self._move(), {}

        def step(self, action):
            return self._move(), 0.0, bool(self.worn), True, {}

    with pytest.raises(ValueError, match=f"{word}.*np_random"):
        safegym.certify(Wearing(), method=Episodes(episodes=400), seed=0)


@pytest.mark.filterwarnings("ignore:.*settotalmass")
@pytest.mark.parametrize(
    ("env_id", "policy", "unsafe", "failed"),
    [
        ("CliffWalking-v1", lambda _: 1, "reward == -100", 5),
        ("CliffWalking-v1", lambda _: 0, None, 0),
        ("Taxi-v4", lambda _: 5, "reward == -10", 5),
        ("LunarLander-v3", lambda _: 0, None, 5),
        ("CartPole-v1", balance, None, 0),
        ("HalfCheetah-v5", lambda _: np.zeros(6), "info.x_velocity > 1", 0),
        ("Pendulum-v1", lambda _: [2.0], "abs(action[0]) > 1.5", 5),
    ],
)
def test_a_stock_env_needs_one_line(env_id, policy, unsafe, failed):
    make = functools.partial(gym.make, env_id, max_episode_steps=150)
    assert safegym.certify(make, policy, unsafe=unsafe, method=Episodes(episodes=5), seed=0).n_failed == failed


def test_an_env_with_no_known_failure_shows_what_it_offers():
    with pytest.raises(ValueError, match=r"x_velocity.*unsafe=|unsafe=.*x_velocity"):
        safegym.certify("HalfCheetah-v5", lambda _: np.zeros(6))


@pytest.mark.slow
def test_a_limit_on_the_action_works_with_set_states():
    def policy(observation):
        return np.clip([-10 * observation[1] - 2 * observation[2]], -2, 2)

    box, method = safegym.Box([-0.1, -0.5], [0.1, 0.5]), safegym.Calibrated(budget=20_000)
    certificate = safegym.certify(
        "Pendulum-v1", policy, safe_set=box, unsafe="abs(action[0]) > 1", method=method, seed=0
    )
    assert certificate.safety_bound([0, 0]) > 0.9 > 0.1 > certificate.safety_bound([0.07, 0.4])


def test_noise_that_every_reset_repeats_is_refused_if_nothing_else_varies_and_else_warned_of():
    class Rewound(Chain):
        def reset(self, *, seed=None, options=None):
            self.gusts, self.offset = np.random.default_rng(7), np.random.default_rng(seed).random() * self.frail
            return np.array([self.offset]), {}

        def step(self, action):
            return np.array([self.offset + self.gusts.random()]), 0.0, False, True, {}

    with pytest.raises(ValueError, match="reseeded with a fixed value"):
        safegym.certify(Rewound, method=SOME, seed=0)
    with pytest.warns(safegym.SafeGymWarning, match="one sequence of noise"):
        assert "one sequence of noise" in str(safegym.certify(Rewound(frail=1.0), method=SOME, seed=0))
