"""`Vary` counts what a plain loop with the same values counts, or it refuses."""

import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.mujoco import MujocoEnv

import safegym
from safegym import Vary
from tests.systems import collected, near, rest

LINE = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)


class Road(gym.Env):
    """Slides by `load` over the grip of each road in turn. A reset with a seed may go back to the first road."""

    observation_space = action_space = LINE

    def __init__(self, load=1.0, config=None, grips=(1.0,), rewinds=False, wear=0.0):
        self.config = {"slope": 1.0, "other": 3} | (config or {})
        self.push = load * self.config["slope"]
        self.grips, self.rewinds, self.wear = grips, rewinds, wear
        self.tally = {"episodes": 0, "worn": 0.0}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None and self.rewinds:
            self.tally["episodes"] = 0
        self.grip = self.grips[self.tally["episodes"] % len(self.grips)]
        self.tally["episodes"] += 1
        self.place, self.time = 0.0, 0
        return np.zeros(1), {}

    def step(self, action):
        self.time += 1
        self.tally["worn"] += self.wear
        self.place += 0.25 * self.push / self.grip
        return np.array([self.place]), 0.0, False, self.time == 3, {}


class Doubled(gym.ObservationWrapper):
    def observation(self, observation):
        return 2 * observation


class EveryThirdIsGentle(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.resets = 0

    def reset(self, **keywords):
        self.resets += 1
        result = self.env.reset(**keywords)
        self.unwrapped.grip *= 1 + (self.resets % 3 == 0)
        return result


def generated_maker(rng):
    settings = {
        "grips": tuple(rng.uniform(0.5, 2, rng.integers(1, 6))),
        "rewinds": bool(rng.random() < 0.5),
        "wear": float(rng.random() < 0.5),
    }
    wrappers = [one for one in (Doubled, EveryThirdIsGentle, gym.wrappers.ClipAction) if rng.random() < 0.4]

    def make(load=1.0, config=None):
        return functools.reduce(lambda env, wrapper: wrapper(env), wrappers, Road(load, config, **settings))

    return make


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_on_generated_envs_it_gives_the_episodes_of_a_plain_loop_with_the_same_values(seed):
    rng = np.random.default_rng(seed)
    make = generated_maker(rng)
    name = rng.choice(["load", "config.slope"])
    varied = Vary(make, {name: (0.5, 2.0)})
    plain = make()
    for episode in range(12):
        value = varied.reset(seed=None if episode else 0)[1]["parameters"][name]
        plain.unwrapped.push = value
        plain.reset(seed=None if episode else 0)
        for _ in range(3):
            assert varied.step(np.zeros(1))[0] == pytest.approx(plain.step(np.zeros(1))[0])


@pytest.mark.filterwarnings("ignore")
def test_a_certificate_sees_every_scenario_of_an_env_that_is_made_again():
    varied = Vary(functools.partial(Road, grips=(9, 9, 9, 0.1)), {"load": (0.9, 1.1)})
    method = safegym.Episodes(episodes=40)
    assert safegym.certify(varied, rest, unsafe="obs[0] > 1", method=method, independent=True, seed=0).n_failed == 10


def test_a_key_of_a_live_envs_configuration_is_set_in_place_and_given_back():
    class Live(Road):
        def reset(self, **keywords):
            self.push = self.config["slope"]
            return super().reset(**keywords)

    env = Live()
    with Vary(env, {"config.slope": (2.0, 3.0)}) as varied:
        assert varied.reset(seed=0)[1]["parameters"]["config.slope"] == env.push
    assert env.config["slope"] == 1


@pytest.mark.parametrize("name", ["length", "gravity"])
def test_a_value_that_a_reset_overwrites_is_refused(name):
    class Randomised(gym.Wrapper):
        def reset(self, **keywords):
            setattr(self.unwrapped, name, 0.6)
            return self.env.reset(**keywords)

    with pytest.raises(ValueError, match=f"sets {name} itself"):
        Vary(Randomised(gym.make("CartPole-v1")), {name: (1, 2)})


def test_a_keyword_that_a_reset_overwrites_is_refused():
    class Forgetful(Road):
        def __init__(self, load=1.0):
            super().__init__(load)
            self.load = load

        def reset(self, **keywords):
            self.load = 1.0
            return super().reset(**keywords)

    with pytest.raises(ValueError, match="sets load itself"):
        Vary(Forgetful, {"load": (1, 2)})


def test_the_users_own_edits_stay():
    env = gym.make("CartPole-v1")
    env.unwrapped.masspole = 3.0
    before = dict(vars(env.unwrapped))
    with Vary(env, {"gravity": (9, 10), "length": (1, 1)}) as varied:
        varied.reset(seed=0)
        assert (env.unwrapped.total_mass, env.unwrapped.polemass_length) == pytest.approx((1.1, 0.1))
    assert all(vars(env.unwrapped)[name] == before[name] for name in ("gravity", "length", "polemass_length"))


@pytest.mark.parametrize(
    "read", [lambda env: env.unwrapped.place, lambda env: env.get_wrapper_attr("place"), lambda env: env.place]
)
def test_a_condition_reaches_the_users_env(read):
    varied = Vary(Road, {"load": (0.0, 2.0)})
    method = safegym.Episodes(episodes=200)
    certificate = safegym.certify(varied, rest, unsafe=lambda step: read(step.env) > 0.75, method=method, seed=0)
    assert near(certificate.n_failed, 200, 0.5)


@pytest.mark.parametrize("unsafe", ["obs[0] > 1", "state[0] > 1", lambda step: step.obs[0] > 1])
def test_a_failure_is_judged_on_the_true_observation(unsafe):
    varied = Vary(functools.partial(Road, 2.0), {"observation_noise": (0.5, 1)})
    assert safegym.certify(varied, rest, unsafe=unsafe, method=safegym.Episodes(episodes=20), seed=0).n_failed == 20


def test_the_policy_still_sees_the_noise():
    log = collected(Vary(Road, {"observation_noise": (0.5, 1)}), lambda obs: obs, 3, unsafe="obs[0] > 1", seed=0)
    assert set(log["states"].ravel()) == {0, 0.25, 0.5, 0.75} and len(np.unique(log["actions"])) > 5


def test_noise_beneath_a_wrapper_that_hides_the_true_observation_is_refused():
    with pytest.raises(ValueError, match="noisy"):
        safegym.certify(Doubled(Vary(Road, {"observation_noise": (0.5, 1)})), rest, unsafe="obs[0] > 1")


class Motor(Road):
    def __init__(self, angle=0.0, fault_rate=0.0, lifetime=1e9, on_ice=1.0, gain=0.0, unused=0.0):
        super().__init__(np.cos(np.radians(angle)))
        self.risk, self.on_ice, self.unused = fault_rate + 1 / lifetime, on_ice, unused
        self.default_policy = lambda obs: np.array([gain])

    def step(self, action):
        observation, reward, _, truncated, info = super().step(action)
        slip = self.on_ice * (self.np_random.random() < 0.01)
        return observation + action + slip, reward, self.np_random.random() < self.risk, truncated, info


@pytest.mark.parametrize(
    "ranges",
    [
        {"angle": (0, 360)},
        {"fault_rate": (0, 1e-4)},
        {"lifetime": (1e4, 1e5)},
        {"on_ice": (0, 1)},
        {"action_noise": (0, 1e-30)},
    ],
    ids=str,
)
def test_a_parameter_whose_effect_is_hard_to_see_is_not_refused(ranges):
    method = safegym.Episodes(episodes=5)
    assert safegym.certify(Vary(Motor, ranges), unsafe="terminated", method=method, seed=0).n_episodes == 5


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_value_that_only_the_envs_policy_reads_is_varied(workers):
    make = functools.partial(Vary, Motor, {"gain": (0.0, 1.0)})
    method = safegym.Episodes(episodes=200)
    certificate = safegym.certify(make, unsafe="action[0] > 0.7", method=method, seed=0, workers=workers)
    assert near(certificate.n_failed, 200, 0.3)


@pytest.mark.slow
def test_a_value_that_nothing_reads_is_refused_once_the_policy_is_known():
    with pytest.raises(ValueError, match="unused changes nothing"):
        safegym.certify(Vary(Motor, {"unused": (0, 1)}), unsafe="terminated")


ARM = """<mujoco><worldbody><body><joint name="j" axis="0 0 1" damping="1"/><geom size="0.1" pos="0.2 0 0"/></body>
</worldbody><actuator><position joint="j" kp="20" ctrlrange="-1 1"/></actuator></mujoco>"""


class Arm(MujocoEnv):
    def reset_model(self):
        return self.state_vector()

    def step(self, action):
        self.do_simulation(action, self.frame_skip)
        return self.state_vector(), 0.0, False, False, {}


def test_a_weaker_servo_is_slower_and_comes_to_rest_at_the_same_angle(tmp_path):
    (tmp_path / "arm.xml").write_text(ARM)
    env = Vary(Arm(str(tmp_path / "arm.xml"), 10, gym.spaces.Box(-np.inf, np.inf, (2,), float)), {"motor": (0.5, 2)})
    angles = []
    for motor in (0.5, 2):
        env.reset(options={"parameters": {"motor": motor}})
        angles.append([env.step(np.array([0.4]))[0][0] for _ in range(500)])
    assert angles[0][1] < angles[1][1] / 2 and [path[-1] for path in angles] == pytest.approx([0.4, 0.4], abs=0.01)


def test_an_envelope_whose_model_is_flat_gives_no_riskiest_tenth():
    found = safegym.envelope(Road, rest, {"load": (0.0, 1.0)}, unsafe="obs[0] > 1", require=0.8, budget=900, seed=0)
    assert found.ranges and found.riskiest_tenth is None and "could not tell which part" in str(found)
