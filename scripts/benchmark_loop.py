"""`Episodes` beside a bare loop over the same env and policy. EnvPool's row needs `pip install envpool`."""

import argparse
import importlib.util
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
from benchmark_logs import apart
from common import noisy_cartpole, print_table, push_toward_the_fall, timed

import safegym
from safegym.episodes.plan import Limits
from safegym.episodes.stream import EpisodeStream
from safegym.methods.driver import Driver
from safegym.runtime.options import RunOptions
from safegym.simulators.resolving import open_problem

SLOTS = 4096
TURNS = 5


def push_all(observations):
    """A rule for a batch that forgets the cart, and so fails now and then."""
    return (observations[:, 2] + observations[:, 3] > 0).astype(np.int32)


def push_all_badly(observations):
    """A rule for a batch that fails after about 40 steps, so that some episodes end at every step."""
    return (observations[:, 2] > 0).astype(np.int32)


push_all.batched = push_all_badly.batched = True


def native():
    """Gymnasium's own vector CartPole."""
    return gym.make_vec("CartPole-v1", SLOTS, vectorization_mode="vector_entry_point")


def pooled():
    """EnvPool's CartPole."""
    import envpool

    return envpool.make_gymnasium("CartPole-v1", num_envs=SLOTS, num_threads=1, seed=0)


def bare_loop(make, policy, steps):
    """Step, and reset where the env does not."""
    env = make()
    slots, observation = getattr(env, "num_envs", SLOTS if make is pooled else 1), env.reset()[0]
    for _ in range(steps // slots):
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        if slots == 1 and (terminated or truncated):
            observation = env.reset()[0]


def sampling(make, policy, steps, unsafe="terminated"):
    """The steps of a run that samples and checks episodes, and fits nothing."""
    live = open_problem(make, policy, {"unsafe": unsafe, "whole_episodes": True})
    with EpisodeStream(live, RunOptions(seed=0, progress=False), {}) as stream:
        Driver(stream).run(Limits(steps))
        return stream.steps


def whole_run(make, policy, steps, unsafe="terminated"):
    """The steps of a whole call."""
    method = safegym.Episodes(budget=steps)
    return safegym.certify(make, policy, unsafe=unsafe, method=method, seed=0, progress=False).steps


def peak(*case):
    """This process's peak in MB, after a whole call."""
    whole_run(*case)
    # Linux's own count, since `getrusage` starts from the size of the process that started this one.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def row(name, make, policy, steps, unsafe="terminated"):
    """Times for each step as ratios to the bare loop, each the best of some turns, and the peaks of memory."""
    turns = []
    for _ in range(TURNS):
        ours = [timed(lambda work=work: work(make, policy, steps, unsafe)) for work in (sampling, whole_run)]
        bare = timed(lambda: bare_loop(make, policy, steps))[0]
        turns.append([bare / steps, *(seconds / taken for seconds, taken in ours)])
    bare, sampled, whole = np.min(turns, axis=0)
    peaks = [f"{apart(peak, make, policy, budget, unsafe):,.0f}" for budget in (steps, 10 * steps)]
    return name, f"{steps:,}", f"{bare * steps:.1f}", f"{sampled / bare:.2f}", f"{whole / bare:.2f}", *peaks


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="run the rows whose name holds this text")
    cases = [
        ("CartPole under `ActionNoise`, a plain function", noisy_cartpole, push_toward_the_fall, 200_000),
        ("The same, with `abs(obs[2]) > 0.2`", noisy_cartpole, push_toward_the_fall, 200_000, "abs(obs[2]) > 0.2"),
        (f"Native CartPole, {SLOTS:,} slots", native, push_all, 20_000_000),
        ("The same, with episodes of 40 steps", native, push_all_badly, 20_000_000),
    ]
    if importlib.util.find_spec("envpool"):
        cases.append((f"EnvPool's CartPole, {SLOTS:,} slots", pooled, push_all, 2_500_000))
    only = parser.parse_args().only or ""
    header = ["Env", "Steps", "Bare loop (s)", "Sampling", "Whole run", "Peak (MB)", "At ten times the steps"]
    print_table(header, (row(*case) for case in cases if only in case[0]))


if __name__ == "__main__":
    main()
