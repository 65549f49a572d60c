"""Envs whose risk is known in closed form, and helpers that many tests share."""

import contextlib
import dataclasses
import functools
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy import stats

import safegym
from safegym.draws.run import DrawRun
from safegym.runtime.options import RunOptions
from safegym.simulators.resolving import open_problem
from safegym_envs.benchmarks.noise import Uniform
from safegym_envs.benchmarks.systems import BENCHMARKS, Benchmark
from safegym_envs.env import SystemEnv, SystemVectorEnv

ROOT = Path(__file__).parent.parent
IDS = [f"safegym/{name}-v0" for name in BENCHMARKS]
VINCENT, LOTKA = IDS[0], IDS[5]
UNIT = safegym.Box([0.0], [1.0])
CARTPOLE_SET = safegym.Box([-2.4, -2, -0.2, -2], [2.4, 2, 0.2, 2])
FEW = safegym.Exact(0.7, 0.7, 0.9)  # 25 draws
LOOSE = safegym.Calibrated(0.8, 0.99, budget=2000)


class Coin(gym.Env):
    """Stays where it is in [0, 1], or with probability `risk` (on states below `share`) jumps out."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)
    safe_set = UNIT

    def __init__(self, risk=0.3, share=1.0):
        self.risk, self.share = risk, share
        self.steps = 0

    @staticmethod
    def default_policy(observation):
        return np.zeros(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array(options["state"], dtype=float) if options else self.np_random.random(1)
        return self.x.copy(), {}

    def noise(self):
        return self.np_random.random()

    def step(self, action):
        self.steps += 1
        self.x = self.x + action + 5.0 * (self.noise() < self.risk and self.x[0] <= self.share)
        return self.x.copy(), 1.0, bool(self.x[0] > 1), False, {}


def _coins(kind, risk=0.3, share=1.0, slope=0.0, **options):
    def equations(state, noise):
        return [state[0] + 5.0 * (noise[0] < (risk + slope * state[0]) * (state[0] <= share))]

    return kind(Benchmark(equations, None, [Uniform(0, 1)], UNIT), **options)


gym.register(
    "Coins-v0",
    entry_point=functools.partial(_coins, SystemEnv),
    vector_entry_point=functools.partial(_coins, SystemVectorEnv),
)


def coins(**arguments):
    """A maker of `Coin`'s like with a native vector env. Its risk is `risk + slope * x`."""
    return functools.partial(gym.make, "Coins-v0", **arguments)


def balance(observation):
    """Keeps CartPole up."""
    return int(observation[2] + 0.3 * observation[3] + 0.02 * observation[0] + 0.05 * observation[1] > 0)


def lotka_risk(states):
    """The next y is uniform on (x - 0.5) y ± |y|, and the next x has no noise."""
    x, y = np.transpose(states)
    room = np.sqrt(np.maximum(0, 1 - (0.5 * x - x * y) ** 2))
    low, high = (x - 0.5) * y - np.abs(y), (x - 0.5) * y + np.abs(y)
    return 1 - np.maximum(0, np.minimum(high, room) - np.maximum(low, -room)) / (high - low)


def at_most(count, trials, rate):
    """Whether `count` in `trials` is consistent with a rate of at most `rate`."""
    return stats.binom.sf(count - 1, trials, rate) > 1e-4


def near(count, trials, rate):
    """Whether `count` in `trials` is consistent with `rate`."""
    return stats.binomtest(int(count), int(trials), rate).pvalue > 1e-4


def draws(env, policy=None, *, n_states=40, n_draws=30, seed=0, **options):
    """The exits of each sampled state, as any method would be given them, and the run's record."""
    with state_run(env, policy, seed=seed, **options) as run:
        return run.start({}).draw("test", n_states, n_draws), run.finish()[0]


@contextlib.contextmanager
def state_run(env, policy=None, **options):
    """A run of draws whose checks have passed, from the keywords of `certify`."""
    running = {field.name: options.pop(field.name, None) for field in dataclasses.fields(RunOptions)}
    with (
        open_problem(env, policy, options | {"whole_episodes": False}) as live,
        DrawRun(live, RunOptions(**running)) as run,
    ):
        run.check_for({})
        yield run


def collected(env, policy, episodes, **options):
    """The columns of the file that `collect` writes, with its header."""
    with tempfile.TemporaryDirectory() as folder:
        safegym.collect(env, policy, path=Path(folder, "log.npz"), episodes=episodes, **options)
        with np.load(Path(folder, "log.npz")) as log:
            return {**log, "header": json.loads(str(log["header"]))}


def is_binomial(samples, rate):
    """Whether the exits have this rate, and vary between states no more and no less than independent draws do."""
    count, size = len(samples.exits), samples.n_draws
    dispersion = ((samples.exits - size * rate) ** 2).sum() / (size * rate * (1 - rate))
    return near(samples.exits.sum(), count * size, rate) and 1e-4 < stats.chi2.cdf(dispersion, count) < 1 - 1e-4


def global_random_state():
    torch = sys.modules.get("torch")
    return random.getstate(), str(np.random.get_state()), torch and torch.get_rng_state().tolist()


def python(*arguments, **options):
    """Run a fresh interpreter in the repository, and return what it printed."""
    options = {"cwd": ROOT, "timeout": 600, **options}
    result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def rest(observation):
    """The action 0, on a line."""
    return np.zeros(1)


def rest_all(observations):
    """`rest` for a batch."""
    return np.zeros((len(observations), 1))


rest_all.batched = True


class Chain(gym.Env):
    """Shows one of two cells at random, and fails at each step with that cell's hazard.

    `frail` episodes, which nothing shows, have five times the hazard. `blind` shows noise in place of the cell.
    """

    observation_space = gym.spaces.Box(-9.0, 9.0, (1,), np.float64)
    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)
    default_policy = staticmethod(rest)
    unsafe = "terminated"

    def __init__(self, hazards=(0.002, 0.1), length=12, frail=0.0, blind=False):
        self.hazards, self.length, self.frail, self.blind = hazards, length, frail, blind
        self.steps = 0

    def _move(self):
        self.cell = int(self.np_random.random() < 0.25)
        return np.array([self.np_random.random() if self.blind else self.cell], dtype=float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.factor = 0, 5 if self.np_random.random() < self.frail else 1
        return self._move(), {}

    def step(self, action):
        self.steps, self.time = self.steps + 1, self.time + 1
        failed = bool(self.np_random.random() < self.factor * self.hazards[self.cell])
        return self._move(), 1.0, failed, self.time >= self.length, {"cost": float(failed)}

    def _kinds(self):
        """Each kind of episode: its chance, its hazard in each cell, and its chance of living through a step."""
        for chance, factor in ((1 - self.frail, 1), (self.frail, 5)):
            hazards = factor * np.array(self.hazards)
            yield chance, hazards, 1 - hazards @ (0.75, 0.25)

    def safety(self):
        """The chance that an episode has no failure."""
        return sum(chance * living**self.length for chance, _, living in self._kinds())

    def risk(self, cells, horizon):
        """Of the moments in these cells, the share that a failure follows within the horizon."""
        times, moments, hits = np.arange(self.length), 0.0, 0.0
        for chance, hazards, living in self._kinds():
            for cell in cells:
                there = chance * living**times * (0.75, 0.25)[cell]
                later = np.minimum(horizon, self.length - times) - 1
                moments, hits = moments + there.sum(), hits + there @ (1 - (1 - hazards[cell]) * living**later)
        return hits / moments
