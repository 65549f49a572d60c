"""The time that `PACSafetyWrapper` adds to a step, in bare CartPole steps."""

import time

import gymnasium as gym
import numpy as np
from common import CARTPOLE_SET, IDS, paper_method, print_table, timed

import safegym

STEPS, ROUNDS = 1000, 11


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


def row(name, env_id, policy, safe_set, method):
    """One certificate's overhead. Rounds alternate, so that a busy moment touches all three alike."""
    wrapped = safegym.PACSafetyWrapper(gym.make(env_id), policy, safe_set=safe_set)
    model = wrapped.certify(method, seed=0, progress=False).details.get("model")
    policy = policy or wrapped.policy
    runs = [(wrapped, policy), (gym.make(env_id), policy), (gym.make("CartPole-v1").unwrapped, balance)]
    with_wrapper, without, cartpole = np.median([[seconds_a_step(*run) for run in runs] for _ in range(ROUNDS)], axis=0)
    return cells(f"{name}{f' ({model})' if model else ''}", with_wrapper - without, cartpole)


def cells(name, added, cartpole):
    """A row of the table."""
    return name, f"{added * 1e6:.1f}", f"{cartpole * 1e6:.1f}", f"{added / cartpole:.1f}"


def vector_row(copies=64):
    """The overhead of the vector wrapper for each sub-env, on Gymnasium's SyncVectorEnv."""
    certificate = safegym.certify("CartPole-v1", balance, safe_set=CARTPOLE_SET, seed=0, progress=False)
    plain, inner = (gym.make_vec("CartPole-v1", copies, "sync") for _ in range(2))
    wrapped = safegym.VectorPACSafetyWrapper(inner, balance, certificate=certificate)

    def seconds(envs):
        envs.reset(seed=0)
        return timed(lambda: [envs.step(np.full(copies, step % 2)) for step in range(30)])[0] / 30 / copies

    bare = gym.make("CartPole-v1").unwrapped
    rounds = [[seconds(wrapped) - seconds(plain), seconds_a_step(bare, balance)] for _ in range(ROUNDS)]
    return cells(f"`VectorPACSafetyWrapper`, for each of {copies} CartPoles", *np.median(rounds, axis=0))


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

    bare = gym.make("CartPole-v1").unwrapped
    rounds = [[seconds(wrapped) - seconds(plain), seconds_a_step(bare, balance)] for _ in range(ROUNDS)]
    return cells(f"`VecPACSafety`, for each of {copies} CartPoles", *np.median(rounds, axis=0))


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
    print_table(
        ["Certificate", "Added (µs)", "Bare CartPole step (µs)", "Ratio"],
        [*(row(*case) for case in cases), vector_row(), sb3_row()],
    )


if __name__ == "__main__":
    main()
