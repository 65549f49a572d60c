"""`repair`: what it returns, what it refuses, and that `improved` is as rare by chance as stated."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import safegym
from tests.systems import ROOT, at_most

pytestmark = pytest.mark.filterwarnings("ignore::safegym.SafeGymWarning")


class Ledge(gym.Env):
    """A gust pushes a walker toward a ledge at 1. The action pushes too, and each step earns a reward.

    With `toll`, a step back costs that much. `info["goal"]` is true at the end, unless a step back has spoilt it.
    """

    observation_space = gym.spaces.Box(-9.0, 9.0, (1,), np.float64)
    unsafe = "terminated"

    def __init__(self, discrete=True, toll=0.0):
        self.toll = toll
        self.action_space = gym.spaces.Discrete(3, start=-1) if discrete else gym.spaces.Box(-1, 1, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(0, 0.3, 1)
        self.time = 0
        self.is_fragile = self.np_random.random() < 0.1
        self.is_spoilt = False
        return self.x.copy(), {}

    def step(self, action):
        push = float(np.ravel(action)[0])
        self.x = self.x + 0.3 * push + self.np_random.uniform(0, 0.12)
        self.time += 1
        reward = 1 - self.toll * (push < 0)
        self.is_spoilt |= self.is_fragile and push < 0
        terminated, truncated = bool(self.x[0] > 1), self.time >= 14
        return self.x.copy(), reward, terminated, truncated, {"goal": (terminated or truncated) and not self.is_spoilt}


class Lottery(Ledge):
    """Fails by chance alone. The action changes which episodes fail, and not how many."""

    def step(self, action):
        self.time += 1
        self.x = self.np_random.random(1)
        return self.x.copy(), 1.0, bool((self.np_random.random() + action / 3) % 1 < 0.15), self.time >= 3, {}


def stand(observation):
    return 0


def drift(observation):
    return np.zeros(1, np.float32)


def continuous():
    return Ledge(discrete=False)


def repaired(env=Ledge, policy=stand, **options):
    return safegym.repair(env, policy, **{"budget": 12_000, "seed": 0} | options)


def failure_rate(env, policy):
    failures = 0
    for episode in range(100):
        observation, _ = env.reset(seed=10**6 + episode)
        policy.reset()
        terminated = truncated = False
        while not (terminated or truncated):
            action = policy(observation)
            assert env.action_space.contains(np.asarray(action, env.action_space.dtype)[()])
            observation, _, terminated, truncated, _ = env.step(action)
        failures += terminated
    return failures / 100


@pytest.fixture(scope="module")
def found():
    return repaired()


def test_the_repaired_policy_is_safer_in_a_plain_loop(found):
    assert found.improved and found.before.episode_safety[1] < 0.7 < found.certificate.episode_safety[0]
    assert failure_rate(Ledge(), found.policy) <= 1 - found.certificate.episode_safety[0]


def test_it_keeps_to_its_budget_and_measures_the_return(found):
    assert 10_000 < found.steps <= 12_000
    assert "return" in found.before.measures and "return" in found.certificate.measures


def test_the_intervention_is_the_share_of_changed_actions(found):
    log = safegym.certify(
        Ledge, found.policy, measures={"changed": "total(action != 0)"}, method=safegym.Episodes(episodes=200), seed=1
    )
    assert found.intervention == pytest.approx(log.episodes["changed"].sum() / log.episodes["length"].sum(), rel=0.2)


class Remembering:
    def reset(self):
        self.calls = 0

    def __call__(self, observation):
        self.calls += 1
        return np.zeros(1, np.float32)


def stand_all(observations):
    return np.zeros(len(observations), dtype=int)


stand_all.batched = True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "policy", "options"),
    [
        (continuous, drift, {}),
        (continuous, safegym.PID(0.01, 0.001), {}),
        (continuous, Remembering(), {}),
        (Ledge, stand_all, {"workers": 2}),
        (lambda: gym.vector.SyncVectorEnv([Ledge] * 4), stand_all, {}),
    ],
    ids=["continuous", "PID", "memory", "workers", "batched env"],
)
def test_every_kind_of_policy_and_env_is_repaired(env, policy, options):
    result = repaired(env, policy, **options)
    assert result.improved and result.intervention > 0
    assert failure_rate(Ledge(discrete=env is not continuous), result.policy) < 0.1


@pytest.mark.slow
def test_a_filter_that_gives_up_the_return_is_not_returned():
    result = repaired(lambda: Ledge(toll=20))
    assert not result.improved and "return_loss is 0.1" in result.shortfall
    assert result.certificate is result.before and result.intervention == 0
    assert result.policy(np.array([0.99])) == 0 == result.policy.predict(np.array([0.99]))[0]


@pytest.mark.slow
def test_a_filter_that_misses_success_more_often_is_not_returned():
    result = repaired(success="info.goal")
    assert not result.improved and "missed success" in result.shortfall


def test_a_policy_that_never_fails_is_given_back_with_the_reason():
    pid = safegym.PID(1.0)
    result = repaired(continuous, pid, budget=3000)
    assert result.policy is pid and "nothing to learn from" in str(result)


def test_a_budget_that_is_too_small_is_named_and_not_spent_on_a_search():
    result = repaired(budget=1000)
    assert "Raise the budget" in str(result) and result.steps < 700 and result.before.n_episodes > 20


@pytest.mark.long
def test_improved_is_no_more_common_than_allowed_where_nothing_can_be_gained(monkeypatch):
    monkeypatch.setattr("safegym.studies.repair.search._ROUNDS", 1)
    results = [repaired(Lottery, budget=1200, confidence=0.5, return_loss=1, seed=seed) for seed in range(20)]
    assert at_most(sum(result.improved for result in results), 20, 0.2 * 0.5)
    safety = 0.85**3
    assert at_most(
        sum(not r.before.episode_safety[0] <= safety <= r.before.episode_safety[1] for r in results), 20, 0.2
    )


def test_a_saved_repair_applies_to_its_own_policy_alone(found, tmp_path):
    found.save(tmp_path / "repair.json")
    loaded = safegym.load(tmp_path / "repair.json")
    observations = np.linspace(0, 1, 30)[:, None]
    assert np.array_equal(loaded.apply(stand).predict(observations)[0], found.policy.predict(observations)[0])
    assert str(loaded) == str(found)
    with pytest.raises(ValueError, match="another policy"):
        loaded.apply(lambda observation: 1)
    with pytest.raises(ValueError, match="apply"):
        loaded.policy.reset()


@pytest.mark.slow
def test_the_filter_runs_without_torch(found, tmp_path):
    found.save(tmp_path / "repair.json")
    program = (
        "import sys, numpy, safegym; from tests.studies.test_repair import stand; "
        "print(safegym.load(sys.argv[1]).apply(stand)(numpy.array([0.95])), 'torch' in sys.modules)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "repair.json"], cwd=ROOT, capture_output=True, text=True
    )
    assert printed.stdout.split() == ["-1", "False"]


def test_each_certificate_pairs_with_its_own_policy(found):
    assert safegym.PACSafetyWrapper(Ledge(), found.policy, certificate=found.certificate).reset()[1]["pac_safety"][
        "certified"
    ]
    for policy, certificate in ((stand, found.certificate), (found.policy, found.before)):
        with pytest.raises(ValueError, match="another policy"):
            safegym.PACSafetyWrapper(Ledge(), policy, certificate=certificate)


@pytest.mark.slow
def test_the_repaired_policy_works_in_the_other_studies(found):
    assert safegym.choose(Ledge, {"old": stand, "new": found.policy}, episodes=100, seed=0).best == "new"
    assert safegym.envelope(Ledge, found.policy, {"action_noise": (0, 0.2)}, require=0.5, budget=6000, seed=0).ranges


def test_the_repaired_policy_refuses_an_env_with_other_actions(found):
    with pytest.raises(ValueError, match="do not fit"):
        safegym.certify(continuous, found.policy)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [pytest.param(1500, marks=pytest.mark.long), 10_000])
def test_an_interrupted_repair_goes_on_from_its_folder(steps, found, tmp_path, monkeypatch):
    taken = []
    step = Ledge.step

    def counted(env, action):
        taken.append(1)
        if len(taken) == steps:
            raise KeyboardInterrupt
        return step(env, action)

    monkeypatch.setattr(Ledge, "step", counted)
    assert repaired(run_dir=tmp_path).interrupted
    resumed = repaired(run_dir=tmp_path)
    assert resumed.filter == found.filter and resumed.improved
    assert len(taken) < 1.2 * found.steps


class Masked(Ledge):
    def action_masks(self):
        return [True] * 3


def with_spaces(**spaces):
    class Odd(Ledge):
        def __init__(self):
            super().__init__()
            vars(self).update(spaces)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return np.zeros(self.observation_space.shape, self.observation_space.dtype), {}

        def step(self, action):
            raise AssertionError("no step may be taken")

    return Odd


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (with_spaces(observation_space=gym.spaces.Box(0, 255, (8, 8, 3), np.uint8)), {}, "image"),
        (with_spaces(observation_space=gym.spaces.Box(0, 1, (600,))), {}, "600 numbers"),
        (with_spaces(action_space=gym.spaces.MultiDiscrete([2, 2])), {}, "MultiDiscrete"),
        (Masked, {}, "masks"),
        (next(name for name in gym.registry if name.startswith("Taxi-")), {"unsafe": "reward < -5"}, "masks"),
        (with_spaces(), {"return_loss": -0.1}, "return_loss=-0.1"),
    ],
)
def test_what_no_filter_handles_is_refused_before_any_step(env, options, message):
    with pytest.raises(ValueError, match=message):
        repaired(env, **options)


@pytest.mark.slow
def test_the_command_repairs_and_other_commands_apply_the_file(cli, tmp_path):
    system = ["tests.studies.test_repair:Ledge", "--policy", "tests.studies.test_repair:stand"]
    assert cli("repair", *system, "--budget=12000", "--seed=0", "--out=repair.json", "--report=page.html").status == 0
    assert "Before and after" in (tmp_path / "page.html").read_text()
    gate = ["certify", *system, "--require=0.8", "--seed=1"]
    assert cli(*gate).status == 1
    assert cli(*gate, "--repair=repair.json", "--out=after.json", "--report=after.html").status == 0
    assert "--repair repair.json" in (tmp_path / "after.html").read_text()
    assert cli("audit", "repair.json", *system, "--episodes=100").status == 0


@pytest.mark.slow
def test_a_policy_with_memory_can_be_called_in_a_loop_and_then_certified_in_a_batch():
    policy = repaired(continuous, Remembering()).policy
    failure_rate(continuous(), policy)
    envs = gym.vector.SyncVectorEnv([continuous] * 3)
    assert safegym.certify(envs, policy, method=safegym.Episodes(episodes=30), seed=0).n_episodes == 30
