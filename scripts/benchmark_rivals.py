"""safegym beside PyDSMC and Cotter, each asked how often one Hopper agent falls in the same number of episodes.

Each runs on one core, if it is installed: `pip install pydsmc` and `pip install --no-deps cotterbot`. Cotter asks for
an older NumPy than safegym does, and runs on either.
"""

import argparse
import contextlib
import importlib.util
import io
import logging
import os
import tempfile
from pathlib import Path

import gymnasium as gym
import torch
from common import print_table, timed
from stable_baselines3 import SAC

import safegym
from safegym.sb3 import load_agent

AGENT, CONFIDENCE = "sac/Hopper-v3_1", 0.99


def with_safegym(make, model, episodes):
    """The steps, the episodes and the interval of a whole call, which also fits and certifies a forecast."""
    method = safegym.Episodes(CONFIDENCE, episodes=episodes)
    found = safegym.certify(make, model, unsafe="terminated", method=method, seed=0, progress=False)
    return found.steps, found.n_episodes, found.episode_safety


def with_cotter(make, model, episodes):
    """The same from Cotter's rollouts, which run in one env, and its Clopper-Pearson interval."""
    import cotter

    env = make()
    records = cotter.run_rollouts(cotter.load_policy(model, env), env, episodes, lambda *_: True, record_infos=False)
    safe = sum(not record.terminated for record in records.records)
    steps = sum(record.length for record in records.records)
    return steps, episodes, cotter.clopper_pearson(safe, episodes, CONFIDENCE)


def with_pydsmc(make, model, episodes, copies=16):
    """The same from PyDSMC, on copies side by side."""
    from pydsmc import Evaluator, create_custom_property

    steps = []

    def predict(observations, *arguments, **options):
        steps.append(len(observations))
        return model.predict(observations, *arguments, **options)

    def stayed_up(_, trajectory):
        return float(not trajectory[-1][3])

    options = {"epsilon": None, "kappa": 1 - CONFIDENCE, "bounds": (0, 1), "binomial": True, "sound": True}
    safety = create_custom_property("safety", stayed_up, **options)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        evaluator = Evaluator([gym.vector.SyncVectorEnv([make] * copies)], log_dir=folder, log_level=logging.ERROR)
        evaluator.register_property(safety)
        sizes = {"episode_limit": episodes, "num_initial_episodes": episodes}
        evaluator.eval(predict_fn=predict, deterministic=True, stop_on_convergence=False, **sizes)
    return sum(steps), safety.num_episodes, safety.get_interval()[1]


def row(name, run, *arguments):
    """One tool's figures."""
    seconds, (steps, episodes, (low, high)) = timed(lambda: run(*arguments))
    return name, episodes, f"{steps:,}", f"{seconds:.0f}", f"{steps / seconds:,.0f}", f"{low:.3f} to {high:.3f}"


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo", type=Path, help="a checkout of rl-trained-agents")
    parser.add_argument("--episodes", type=int, default=192, help="for each tool (default 192)")
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    torch.set_num_threads(1)
    agent = load_agent(options.zoo / AGENT)
    assert isinstance(agent.policy.model, SAC) and agent.policy.statistics is None  # so all tools get the same policy
    tools = {"safegym": with_safegym, "PyDSMC": with_pydsmc, "Cotter": with_cotter}
    print_table(
        ["Tool", "Episodes", "Steps", "Seconds", "Steps a second", "Chance of no fall"],
        (
            row(name, run, agent.env, agent.policy.model, options.episodes)
            for name, run in tools.items()
            if importlib.util.find_spec(name.lower())
        ),
    )


if __name__ == "__main__":
    main()
