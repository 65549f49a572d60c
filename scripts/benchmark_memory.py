"""What `info` vouches for under a PID that winds up: before an exit, and where the loop has settled."""

import argparse
import functools
import warnings

import gymnasium as gym
import numpy as np
from common import print_table

import safegym

STEPS = 100
SETTLED_STEPS = 20  # the last ones of an episode that stays safe


class Plant(gym.Env):
    """A plant with a saturating actuator, whose state starts anywhere in [-1, 1] in each coordinate."""

    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, dynamics, size):
        self.dynamics = dynamics
        self.observation_space = gym.spaces.Box(-9, 9, (size,), np.float64)
        self.safe_set = safegym.Box(-np.ones(size), np.ones(size))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array(options["state"], float) if options else self.safe_set.sample(self.np_random, 1)[0]
        return self.state.copy(), {}

    def step(self, action):
        noise = self.np_random.uniform(-0.005, 0.005, len(self.state))
        self.state = self.dynamics(self.state, np.clip(action[0], -1, 1)) + noise
        return self.state.copy(), 0.0, False, False, {}


def slide(state, force):
    """An integrator."""
    return state + 0.1 * force


def tank(state, inflow):
    """A level that drains in proportion to its height."""
    return state + 0.25 * inflow - 0.04 * (state + 1)


def spring(state, force):
    """A damped mass on a weak spring."""
    position, velocity = state
    velocity = 0.8 * velocity + 0.25 * force - 0.05 * position
    return np.array([position + 0.15 * velocity, velocity])


SYSTEMS = {
    "An integrator under PI": (slide, 1, safegym.PID(1, 3, setpoint=0.7, dt=0.1, limits=(-1, 1))),
    "A tank under PI": (tank, 1, safegym.PID(0.6, 3, setpoint=0.6, dt=0.1, limits=(-1, 1))),
    "A spring under PID": (spring, 2, safegym.PID(2, 2, 0.4, setpoint=0.6, dt=0.1, measure=0, limits=(-1, 1))),
}


def vouched_shares(dynamics, size, pid, seed, episodes, memory):
    """The shares of steps with a certified bound above 0.9: before an exit, and once settled. Then the exits."""
    env = safegym.PACSafetyWrapper(gym.wrappers.TimeLimit(Plant(dynamics, size), STEPS), pid)
    env.certify(method=safegym.Calibrated(), seed=seed, memory=memory)
    before_exit = []
    settled = []
    env.reset(seed=seed)
    for _ in range(episodes):
        observation, info = env.reset()
        pid.reset()
        vouched = []
        while len(vouched) < STEPS and info["pac_safety"]["in_safe_set"]:
            vouched.append(info["pac_safety"]["certified"] and info["pac_safety"]["bound"] > 0.9)
            observation, *_, info = env.step(pid(observation))
        if info["pac_safety"]["in_safe_set"]:
            settled += vouched[-SETTLED_STEPS:]
        else:
            before_exit.append(vouched[-1])
    return np.mean(before_exit), np.mean(settled), len(before_exit) / episodes


def row(name, seeds, episodes):
    """The least and the greatest of each share over the seeds."""
    measure = functools.partial(vouched_shares, *SYSTEMS[name], episodes=episodes, memory=None)
    shares = np.array([measure(seed=seed) for seed in range(seeds)])
    return name, *(f"{column.min():.1%} to {column.max():.1%}" for column in shares.T)


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--episodes", type=int, default=300, help="rollouts for each seed")
    options = parser.parse_args()
    warnings.simplefilter("ignore", safegym.SafeGymWarning)
    header = ["System", "Vouched for before an exit", "Vouched for once settled", "Episodes that exit"]
    print_table(header, (row(name, options.seeds, options.episodes) for name in SYSTEMS))


if __name__ == "__main__":
    main()
