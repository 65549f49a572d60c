"""The wrappers vouch only for the memory and the states that were sampled."""

import functools
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

import safegym
from safegym.sb3 import VecPACSafety
from tests.systems import at_most

LINE = safegym.Box([-1], [1])
LOOSE = safegym.Calibrated(0.9, 0.99, budget=12_000)
FEW = safegym.Exact(0.8, 0.8, 0.9)
SPEED = "safegym/SpeedMaintenance-v0"


class Slide(gym.Env):
    """An integrator with a saturating actuator."""

    observation_space = action_space = gym.spaces.Box(-9, 9, (1,), np.float64)
    safe_set = LINE

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array((options or {}).get("state", self.np_random.uniform(-1, 1, 1)), float)
        return self.x.copy(), {}

    def step(self, action):
        self.x = self.x + 0.1 * np.clip(action, -1, 1) + self.np_random.uniform(-0.005, 0.005)
        return self.x.copy(), 0.0, False, False, {}


class Echo(Slide):
    """Its next state is its action, plus uniform noise of this size."""

    def __init__(self, noise=0.0):
        self.noise = noise

    def step(self, action):
        self.x = action + self.np_random.uniform(-self.noise, self.noise)
        return self.x.copy(), 0.0, False, False, {}


def slide():
    return gym.wrappers.TimeLimit(Slide(), 60)


def winding_pid():
    return safegym.PID(kp=1, ki=3, setpoint=0.7, dt=0.1, limits=(-1, 1))


@pytest.fixture(scope="module")
def wound_up():
    return safegym.certify(slide, winding_pid(), method=LOOSE, seed=0)


def records_of(env, policy, steps=60, **reset):
    """The `pac_safety` records of one episode, up to its first exit."""
    observation, info = env.reset(**reset)
    if hasattr(policy, "reset"):
        policy.reset()
    records = [info["pac_safety"]]
    while len(records) <= steps and records[-1]["in_safe_set"]:
        observation, *_, info = env.step(policy(observation))
        records.append(info["pac_safety"])
    return records


def test_the_step_before_an_exit_is_not_vouched_for_and_a_settled_one_is(wound_up):
    pid = winding_pid()
    env = safegym.PACSafetyWrapper(slide(), pid, certificate=wound_up)
    episodes = [records_of(env, pid, 59, seed=seed) for seed in range(60)]
    before_exit = [records[-2]["bound"] for records in episodes if not records[-1]["in_safe_set"]]
    settled = [records[-1]["bound"] for records in episodes if records[-1]["in_safe_set"]]
    assert len(before_exit) > 10 and np.mean(np.array(before_exit) > 0.8) <= 0.1
    assert len(settled) > 10 and np.mean(np.array(settled) > 0.8) >= 0.9


def test_the_budget_covers_the_trials_and_both_memories(wound_up):
    assert 0.9 * LOOSE.budget < wound_up.steps <= LOOSE.budget


def test_the_state_keeps_the_plants_coordinates(wound_up):
    assert (wound_up.state_names, wound_up.safe_set) == (("x1",), LINE)
    assert wound_up.filled_memory.state_names == ("x1", "integral")


def test_the_bound_depends_on_the_memory(wound_up):
    empty, full, beyond = (wound_up.safety_bound([0.97], memory) for memory in (None, [0.8], [1e3]))
    assert empty > 0.8 and full < 0.3 and beyond == 0


def test_both_parts_survive_a_file(wound_up, tmp_path):
    wound_up.save(tmp_path / "pid.json")
    loaded = safegym.load(tmp_path / "pid.json")
    assert loaded == wound_up and str(loaded) == str(wound_up)
    assert loaded.safety_bound([0.9], [0.5]) == wound_up.safety_bound([0.9], [0.5])


def test_the_plot_shows_the_memory(wound_up):
    axes = wound_up.plot().figure.axes
    assert [ax.get_ylabel() for ax in axes[:2]] == ["bound on P(safe for one step)", "integral"]
    assert "integral=0.8" in wound_up.plot(memory=[0.8]).get_title()


@pytest.mark.slow
def test_an_audit_refutes_a_bound_that_is_wrong_only_with_the_memory_filled():
    pid = safegym.PID(0, 1)
    narrow = safegym.Box([-0.1], [0.1])
    half = lambda rng, count: rng.uniform(-0.5, 0.5, (count, 1))  # noqa: E731
    certificate = safegym.certify(Echo, pid, states=half, memory=narrow, method=FEW, seed=0)
    audit = functools.partial(safegym.audit, certificate, policy=pid, states=half, n_states=60, n_draws=20, seed=1)
    assert audit(Echo).passed
    with pytest.warns(safegym.SafeGymWarning, match="made for"):
        assert audit(lambda: Echo(0.95), memory="empty").passed
    with pytest.warns(safegym.SafeGymWarning, match="made for"):
        assert not audit(lambda: gym.wrappers.TransformAction(Echo(), lambda action: 9 * action, None)).passed


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "sb3"])
def test_each_slot_of_a_vector_env_has_the_bounds_of_a_single_env(wound_up, mode):
    pid = winding_pid()
    single = safegym.PACSafetyWrapper(slide(), pid, certificate=wound_up)
    if mode == "sb3":
        envs = VecPACSafety(DummyVecEnv([lambda: safegym.PACSafetyWrapper(slide(), pid, certificate=wound_up)] * 3))
        envs.seed(5)
        observations = envs.reset()
    else:
        envs = gym.vector.SyncVectorEnv([slide] * 3, autoreset_mode=mode)
        envs = safegym.VectorPACSafetyWrapper(envs, pid, certificate=wound_up)
        observations, _ = envs.reset(seed=5)
    memory, bounds = None, []
    for _ in range(8):
        actions, memory = pid.predict(observations, memory)
        observations, *_, info = envs.step(actions)
        bounds.append([own["pac_safety"]["bound"] for own in info] if mode == "sb3" else info["pac_safety"]["bound"])
    for slot, own in enumerate(np.transpose(bounds)):
        assert own == pytest.approx([record["bound"] for record in records_of(single, pid, 8, seed=5 + slot)[1:]])


@pytest.mark.parametrize("window", [None, 2, 4])
@pytest.mark.parametrize("gains", [(0.2, 0.3, 0), (0.2, 0, 0.3), (0.2, 0.3, 0.3)])
def test_a_draw_acts_as_a_pid_with_that_memory_would(gains, window):
    """In `Echo` a draw exits just if its action does, which is linear in the state and the memory."""
    kp, ki, kd = gains
    pid = safegym.PID(*gains, dt=0.5, window=window)
    size = 2 if ki and kd and window != 2 else 1
    method = safegym.SBC(alpha1=0.1, delta1=0.5, split=0.5, tau=0.9)
    box = safegym.Box([-4] * size, [4] * size)
    filled = safegym.certify(Echo, pid, memory=box, method=method, seed=0).filled_memory
    error, memory = -filled.sample_states[:, 0], filled.sample_states[:, 1:]
    change = error - memory[:, 0] / 0.5 if ki and size == 1 else memory[:, -1]
    exits = np.abs(kp * error + ki * (0.5 * error + memory[:, 0]) + kd * change / 0.5) > 1
    assert 0 < exits.sum() < len(exits)
    assert np.array_equal(filled.counterexamples[: exits.sum()], filled.sample_states[exits])


def test_under_a_noisy_sensor_the_last_error_is_the_coordinate():
    make = lambda: safegym.ObservationNoise(Echo(), 0.1)  # noqa: E731
    certificate = safegym.certify(make, safegym.PID(0.1, 0, 0.1), memory=LINE, method=FEW, seed=0)
    assert certificate.filled_memory.state_names[1:] == ("last error",)


@pytest.mark.long
@pytest.mark.parametrize("method", [safegym.Calibrated(0.8, 0.7, budget=2500), safegym.Exact(0.5, 0.7, 0.7)], ids=str)
def test_the_two_statements_are_false_together_no_more_often_than_allowed(method):
    """The next state is uniform within `noise` of -0.9 x, to which a filled memory adds 0.3 (integral - x)."""
    noise, trials = 0.75, 30
    pid, box = safegym.PID(0.9, 0.3), safegym.Box([-1], [1])
    x, integral = np.random.default_rng(0).uniform(-1, 1, (2, 4000, 1))

    def safety(action):
        return (np.minimum(action + noise, 1) - np.maximum(action - noise, -1)).clip(0)[:, 0] / (2 * noise)

    false = 0
    for seed in range(trials):
        found = safegym.certify(functools.partial(Echo, noise), pid, memory=box, method=method, seed=seed)
        empty_holds = np.mean(found.safety_bound(x) <= safety(-0.9 * x))
        filled_holds = np.mean(found.safety_bound(x, integral) <= safety(-0.9 * x + 0.3 * (integral - x)))
        false += found.certified and min(empty_holds, filled_holds) < found.state_fraction
    assert at_most(false, trials, 1 - method.confidence)


def test_certified_needs_the_filled_memory_too():
    certificate = safegym.certify(Echo, safegym.PID(0.1, 1), memory=safegym.Box([-5], [5]), method=FEW, seed=0)
    assert not certificate.certified and certificate.details["exits"] == 0
    assert "With the PID's memory filled" in str(certificate)


def test_certified_needs_the_empty_memory_too():
    """Filled, the integral's own term cancels the proportional one."""
    pid = safegym.PID(3, -3)
    certificate = safegym.certify(Echo, pid, memory=safegym.Box([-0.1], [0.1]), method=FEW, seed=0)
    assert not certificate.certified and certificate.filled_memory is None


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": safegym.RBC1(0.2, 0.2, 0.1, degree=30)}, "times as many steps"),
        ({"method": FEW}, "trial episodes"),
        ({"method": LOOSE, "horizon": 3}, "window=10"),
    ],
)
def test_where_the_memory_does_not_fit_it_stays_empty_and_one_warning_says_why(options, reason):
    env = safegym.PACSafetyWrapper(gym.make(SPEED, max_episode_steps=20))
    with pytest.warns(safegym.SafeGymWarning, match=reason) as warned:
        env.certify(**options, seed=0)
        records = records_of(env, env.policy, 3, seed=0)
    assert [str(warning.message) for warning in warned if "memory" not in str(warning.message)] == []
    assert len(warned) == 1
    assert [record["certified"] for record in records] == [True, False, False, False]


def test_a_pid_with_no_memory_is_certified_at_every_step():
    env = safegym.PACSafetyWrapper(slide(), safegym.PID(1))
    env.certify(FEW, memory="empty", seed=0)
    assert all(record["certified"] for record in records_of(env, env.policy, 5, seed=0))


class Filtering:
    last = 0.0

    def reset(self):
        self.last = 0.0

    def __call__(self, observation):
        self.last = 0.5 * self.last - observation
        return self.last


class Recurrent:
    def predict(self, observation, state=None):
        return -observation, 1 + (state or 0)


class Stateless:
    def predict(self, observation, state=None):
        return -observation, None


def stacked_slide():
    return gym.wrappers.FrameStackObservation(slide(), 2)


@pytest.mark.parametrize(
    ("make", "policy", "later"),
    [
        (slide, Filtering(), False),
        (slide, Recurrent(), False),
        (stacked_slide, lambda frames: -frames[0], False),
        (slide, Stateless(), True),
    ],
)
def test_any_other_memory_is_certified_at_the_first_step_only(make, policy, later):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        env = safegym.PACSafetyWrapper(make(), policy)
        env.certify(FEW, seed=0)
        certified = [
            record["certified"]
            for seed in (0, 1)
            for record in records_of(env, env.policy if hasattr(policy, "predict") else policy, 2, seed=seed)
        ]
    assert certified == [True, later, later] * 2
    assert sum("Episodes and states='visited'" in str(one.message) for one in warned) == (not later)


def test_draws_that_were_collected_with_an_empty_memory_cover_the_first_step_only(tmp_path):
    safegym.collect(slide, safegym.PID(1, 0.1), path=tmp_path / "draws.csv", n_states=200, seed=0)
    certificate = safegym.certify_data(tmp_path / "draws.csv", method=FEW)
    env = safegym.PACSafetyWrapper(slide(), safegym.PID(1, 0.1), certificate=certificate)
    with pytest.warns(safegym.SafeGymWarning, match="first step only"):
        records = records_of(env, env.policy, 1, options={"state": [0.0]})
    assert [record["certified"] for record in records] == [True, False]


@pytest.mark.slow
def test_a_run_folder_keeps_its_memory(tmp_path, wound_up):
    call = functools.partial(safegym.certify, slide, winding_pid(), method=LOOSE, run_dir=tmp_path)
    assert call(seed=0) == call() == wound_up
    with pytest.raises(ValueError, match="different memory"):
        call(memory="empty")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": "full"}, "give 'empty'"),
        ({"memory": safegym.Box([0, 0], [1, 1])}, "in this order: integral"),
        ({"memory": LINE, "states": "visited"}, "no effect"),
        ({"memory": LINE, "policy": Filtering()}, "range of a PID"),
    ],
)
def test_a_memory_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        safegym.certify(slide, **{"policy": winding_pid(), **options}, method=FEW)


@pytest.mark.slow
def test_the_command_line_takes_a_range_and_gates_on_both_memories(cli):
    command = ["certify", SPEED, "--budget=20000", "--seed=0", "--require=0.8", "--json"]
    narrow, wide = cli(*command, "--memory=box:-5:5"), cli(*command, "--memory=box:-3000:3000", "--env-arg=engine=60")
    assert narrow.status == 0 and json.loads(narrow.out)["provenance"]["memory"]["high"] == [5]
    assert wide.status == 1 and "below the required" in wide.err


def middle(rng, count):
    return rng.uniform(-0.4, 0.4, (count, 1))


@pytest.mark.parametrize("states", [middle, "visited", "initial"])
def test_no_bound_is_certified_outside_the_box_of_the_sample(states, tmp_path):
    class Centred(Slide):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed, options=options)
            self.x *= 1 if options else 0.4
            return self.x.copy(), {}

    make, policy = lambda: gym.wrappers.TimeLimit(Centred(), 5), safegym.PID(1)
    safegym.certify(make, policy, states=states, method=FEW, seed=0).save(tmp_path / "middle.json")
    certificate = safegym.load(tmp_path / "middle.json")
    assert certificate.covers([[0.1], [0.9], [2.0]]).tolist() == [True, False, False]
    env = safegym.PACSafetyWrapper(make(), policy, certificate=certificate)
    with warnings.catch_warnings(action="ignore"):
        records = [env.reset(options={"state": [x]})[1]["pac_safety"] for x in (0.1, 0.9)]
    assert [(record["certified"], record["bound"]) for record in records] == [(True, 0.8), (False, 0.0)]


def test_uniform_states_cover_the_safe_set_and_episodes_everything():
    uniform = safegym.certify(slide, safegym.PID(1), method=FEW, seed=0)
    episodes = safegym.certify(slide, safegym.PID(1), method=safegym.Episodes(episodes=5), seed=0)
    assert uniform.covers([[1.0], [1.1]]).tolist() == [True, False]
    assert episodes.covers([1.1]) is True
