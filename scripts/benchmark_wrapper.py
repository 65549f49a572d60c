"""The time that `PACSafetyWrapper` adds to a step, in bare CartPole steps."""

import time

import gymnasium as gym
import numpy as np
from common import CARTPOLE_SET, IDS, paper_method, print_table, timed

import safegym

STEPS, ROUNDS = 200, 55


def balance(observation):
    """Push toward the side that the pole is falling to."""
    return int(observation[2] + 0.3 * observation[3] + 0.02 * observation[0] + 0.05 * observation[1] > 0)


def seconds_a_step(env, policy):
    """The mean time inside `step` over one round."""
    observation, total = env.reset(seed=0)[0], 0.0
    for _ in range(STEPS):
        action = policy(observation)
        began = time.perf_counter()
        observation, _, terminated, truncated, _ = env.step(action)
        total += time.perf_counter() - began
        if terminated or truncated:
            observation = env.reset()[0]
    return total / STEPS


class WithCartPoleStep(gym.Wrapper):
    """Adds one bare CartPole step to each step. It shows what work costs between an env's steps, with cold caches."""

    def __init__(self, env):
        super().__init__(env)
        self.cartpole = gym.make("CartPole-v1").unwrapped
        self.upright = self.cartpole.reset(seed=0)[0].astype(float)

    def step(self, action):
        self.cartpole.state = self.upright
        self.cartpole.step(0)
        return self.env.step(action)


def overhead_row(name, wrapped_seconds, plain_seconds):
    """A row of the table. Short rounds take turns, so that a busy moment touches all three timings alike."""
    bare = gym.make("CartPole-v1").unwrapped
    rounds = np.array([[wrapped_seconds() - plain_seconds(), seconds_a_step(bare, balance)] for _ in range(ROUNDS)])
    added, cartpole = np.median(rounds, axis=0) * 1e6
    return name, f"{added:.1f}", f"{cartpole:.1f}", f"{np.median(rounds[:, 0] / rounds[:, 1]):.1f}"


def single_row(name, wrapped, policy):
    """The overhead of a wrapper on one env."""
    plain = gym.make(wrapped.unwrapped.spec.id)
    return overhead_row(name, lambda: seconds_a_step(wrapped, policy), lambda: seconds_a_step(plain, policy))


def certificate_row(name, env_id, policy, safe_set, method):
    """The overhead of `PACSafetyWrapper` with one kind of certificate."""
    wrapped = safegym.PACSafetyWrapper(gym.make(env_id), policy, safe_set=safe_set)
    model = wrapped.certify(method, seed=0, progress=False).details.get("model")
    return single_row(f"{name}{f' ({model})' if model else ''}", wrapped, policy or wrapped.policy)


def vector_row(copies=64):
    """The overhead of the vector wrapper for each sub-env, on Gymnasium's SyncVectorEnv."""
    certificate = safegym.certify("CartPole-v1", balance, safe_set=CARTPOLE_SET, seed=0, progress=False)
    plain, inner = (gym.make_vec("CartPole-v1", copies, "sync") for _ in range(2))
    wrapped = safegym.VectorPACSafetyWrapper(inner, balance, certificate=certificate)

    def seconds(envs):
        envs.reset(seed=0)
        return timed(lambda: [envs.step(np.full(copies, step % 2)) for step in range(30)])[0] / 30 / copies

    name = f"`VectorPACSafetyWrapper`, for each of {copies} CartPoles"
    return overhead_row(name, lambda: seconds(wrapped), lambda: seconds(plain))


def sb3_row(copies=8):
    """The overhead of `VecPACSafety` and the wrappers beneath it, for each sub-env."""
    from stable_baselines3.common.env_util import make_vec_env

    from safegym.sb3 import VecPACSafety

    certificate = safegym.certify("CartPole-v1", balance, safe_set=CARTPOLE_SET, seed=0, progress=False)
    wrapping = {
        "wrapper_class": safegym.PACSafetyWrapper,
        "wrapper_kwargs": {"policy": balance, "certificate": certificate},
    }
    plain, wrapped = make_vec_env("CartPole-v1", copies), VecPACSafety(make_vec_env("CartPole-v1", copies, **wrapping))

    def seconds(envs):
        envs.seed(0)
        envs.reset()
        return timed(lambda: [envs.step(np.full(copies, step % 2)) for step in range(20)])[0] / 20 / copies

    name = f"`VecPACSafety`, for each of {copies} CartPoles"
    return overhead_row(name, lambda: seconds(wrapped), lambda: seconds(plain))


def main():
    """Print the table."""
    cases = [
        ("CartPole, SBC", "CartPole-v1", balance, CARTPOLE_SET, safegym.SBC(tau=0.1)),
        ("CartPole, Calibrated", "CartPole-v1", balance, CARTPOLE_SET, None),
        ("WhirlingPendulum, Episodes", IDS[6], None, None, safegym.Episodes()),
        ("Vincent, RBC-I", IDS[0], None, None, safegym.RBC1()),
        ("LotkaVolterra, SBC", IDS[5], None, None, paper_method(IDS[5], "sbc")),
        ("LotkaVolterra, Calibrated", IDS[5], None, None, None),
        ("Lorenz7D, SBC", IDS[8], None, None, paper_method(IDS[8], "sbc")),
        ("Lorenz7D, Calibrated", IDS[8], None, None, None),
    ]
    rows = [*(certificate_row(*case) for case in cases), vector_row(), sb3_row()]
    lorenz = WithCartPoleStep(gym.make(IDS[8]))
    rows.append(single_row("For scale: Lorenz7D with one CartPole step added", lorenz, lorenz.unwrapped.default_policy))
    print_table(["Certificate", "Added (µs)", "Bare CartPole step (µs)", "Ratio"], rows)


if __name__ == "__main__":
    main()
