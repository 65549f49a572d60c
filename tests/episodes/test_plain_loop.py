"""Whatever memory or sharing a system has, each sampled episode is one that the user's own loop gives."""

import dataclasses
import itertools
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import safegym
from tests.systems import collected

LENGTH, EPISODES = 12, 60


class Walk(gym.Env):
    """A noisy walk that shows its place and its time. `board` is what its copies may share."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-9.0, 9.0, (1,), np.float64)

    def __init__(self, board, ages):
        self.board, self.ages, self.episodes = board, ages, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.episodes += self.ages
        self.time, self.board["place"] = 0, self.np_random.normal(0, 0.3)
        return np.array([self.board["place"], 0.0]), {}

    def step(self, action):
        self.time += 1
        wind = 0.3 * (self.ages and self.episodes > 30)
        self.board["place"] += action[0] + wind + self.np_random.normal(0, 0.3)
        return np.array([self.board["place"], self.time]), 1.0, False, self.time >= LENGTH, {}


class Smoothed(gym.ObservationWrapper):
    def __init__(self, env, board):
        super().__init__(env)
        self.board = board

    def observation(self, observation):
        self.board["mean"] = observation[0] if observation[1] == 0 else 0.6 * self.board["mean"] + 0.4 * observation[0]
        return np.array([self.board["mean"], observation[1]])


class Integrating:
    """A batched policy that remembers one episode, as its rows cannot."""

    batched = True

    def reset(self):
        self.total = 0.0

    def __call__(self, observations):
        self.total = getattr(self, "total", 0.0) + observations[:, 0].sum()
        return -0.2 * observations[:, :1] - 0.1 * self.total


class OutTwice:
    def reset(self):
        self.count = 0

    def __call__(self, step):
        self.count += abs(step.obs[0]) > 0.5
        return bool(self.count >= 2)


def make_policy(kind):
    kept = {"last": 0.0}

    def remembering(observations):
        last = np.where(observations[:, 1] == 0, 0.0, kept["last"])
        kept["last"] = observations[-1, 0]
        return -0.2 * observations[:, :1] - 0.3 * last[:, None]

    def plain(observations):
        return -0.2 * observations[..., :1]

    remembering.batched, plain.batched = True, kind == "batched"
    return {"object": Integrating(), "closure": remembering}.get(kind, plain)


def make_condition(kind):
    kept = {"count": 0}

    def remembering(step):
        kept["count"] = kept["count"] * (step.obs[1] > 1) + (abs(step.obs[0]) > 0.5)
        return bool(kept["count"] >= 2)

    return {"object": OutTwice(), "closure": remembering}.get(kind, lambda step: bool(abs(step.obs[0]) > 0.7))


@dataclasses.dataclass(frozen=True)
class System:
    env: str
    wrapper: str
    policy: str
    condition: str

    def parts(self):
        shared = {}

        def make():
            env = Walk(shared if self.env == "shared" else {}, ages=self.env == "ages")
            return env if self.wrapper == "none" else Smoothed(env, shared if self.wrapper == "shared" else {})

        return make, make_policy(self.policy), make_condition(self.condition)


KINDS = [("own", "own", "shared", "ages"), ("none", "own", "shared"), ("plain", "batched", "object", "closure")]
ALL = [System(*kinds) for kinds in itertools.product(*KINDS, ("plain", "object", "closure"))]
SYSTEMS = [ALL[index] for index in np.random.default_rng(0).choice(len(ALL), 24, replace=False)]


def plain_loop(system, seeds):
    make, policy, condition = system.parts()
    env, episodes = make(), []
    for seed in seeds:
        env.unwrapped.np_random = np.random.default_rng(seed)
        observation, failed, truncated, places = env.reset()[0], False, False, []
        for part in (policy, condition):
            getattr(part, "reset", tuple)()
        while not (failed or truncated):
            places.append(observation[0])
            action = policy(observation[None])[0]
            observation, _, _, truncated, _ = env.step(action)
            failed = condition(SimpleNamespace(obs=observation))
        episodes.append((places, failed))
    return episodes


def verdict(system, copies, workers):
    """Whether the run `"agrees"` with the plain loop, `"says"` that episodes depend on each other, or `"differs"`."""
    make, policy, condition = system.parts()
    try:
        with warnings.catch_warnings(action="ignore"):
            log = collected(make, policy, EPISODES, unsafe=condition, seed=1, copies=copies, workers=workers)
    except safegym.SafeGymError as error:
        assert "earlier ones" in str(error)
        return "says"
    if log["header"].get("doubts"):
        return "says"
    is_first = log["step"] == 0
    is_last = np.roll(is_first, -1)
    places, failed = zip(*plain_loop(system, log["seed"][is_first]), strict=True)
    ours = log["states"][~is_last, 0]
    same_places = len(ours) == sum(map(len, places)) and np.allclose(ours, np.concatenate(places))
    same_outcomes = log["exited"][is_last].tolist() == list(failed)
    return "agrees" if same_places and same_outcomes and len(failed) == EPISODES else "differs"


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS, ids=lambda system: "-".join(dataclasses.astuple(system)))
def test_each_episode_is_one_of_the_plain_loops(system):
    with_workers = SYSTEMS.index(system) % 12 == 0  # starting them takes most of the time
    for copies, workers in itertools.product((None, 1, 8), (None, 2)[: 1 + with_workers]):
        assert verdict(system, copies, workers) == ("says" if system.env == "ages" else "agrees"), (copies, workers)


@pytest.mark.slow
def test_without_the_replay_check_some_are_not(monkeypatch):
    monkeypatch.setattr("safegym.episodes.route_check.RouteCheck.replay", lambda *arguments: None)
    assert "differs" in {verdict(system, 8, None) for system in SYSTEMS if system.env != "ages"}


def test_a_certificate_names_its_optimisations_and_those_that_were_dropped():
    def certified(system):
        make, policy, condition = system.parts()
        return safegym.certify(make, policy, unsafe=condition, copies=8, method=safegym.Episodes(episodes=40), seed=0)

    assert "8 episodes side by side" in str(certified(System("own", "own", "batched", "plain")))
    assert "started again without 8 episodes" in str(certified(System("shared", "own", "batched", "plain")))


def test_a_folder_notices_an_edited_env(tmp_path, monkeypatch):
    make, policy, condition = System("own", "none", "plain", "plain").parts()
    call = {"unsafe": condition, "method": safegym.Episodes(episodes=30), "run_dir": tmp_path}
    safegym.certify(make, policy, **call)
    original = Walk.step
    monkeypatch.setattr(Walk, "step", lambda self, action: original(self, action + 0.2))
    with pytest.raises(ValueError, match="as after an edit"):
        safegym.certify(make, policy, **call)


def test_a_policy_that_always_fails_is_never_called_certified():
    make, policy, _ = System("own", "none", "plain", "plain").parts()
    method = safegym.Episodes(episodes=30, require=0.9)
    certificate = safegym.certify(make, policy, unsafe="obs[1] > 3", method=method, seed=0)
    assert (certificate.certified, certificate.requirement) == (False, "missed")
    assert "certified" not in (str(certificate) + repr(certificate) + certificate._repr_html_()).lower()


def test_what_an_env_carries_is_named_without_its_private_mark():
    class Cycling(Walk):
        def reset(self, **options):
            self._turns = getattr(self, "_turns", itertools.cycle(range(3)))
            return super().reset(**options)

    method, policy = safegym.Episodes(episodes=40), make_policy("batched")
    said = str(
        safegym.certify(lambda: Cycling({}, False), policy, unsafe="obs[0] > 1", copies=8, method=method, seed=0)
    )
    assert "carries turns" in said and "_turns" not in said
