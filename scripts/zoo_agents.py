"""Run each agent of an RL Zoo checkout from its folder, and compare its actions with those of plain SB3.

The agents of DLR-RM/rl-trained-agents (MIT licence) have this layout: ALGO/ENV_1/ENV.zip.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
from common import print_table
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import safegym
from safegym.policies.actions import decide
from safegym.sb3 import load_agent

STEPS = 60
TOLERANCE = 1e-4  # single precision, summed in another order
NEVER_FAILS = "reward < -1e9"  # for the envs that have no notion of failure


def largest_difference(agent):
    """How far the actions that safegym samples are from those of `predict` behind SB3's own vector wrappers."""
    policy, plain = agent.policy, DummyVecEnv([agent.env])
    bound = policy.bound_to(plain.observation_space, plain.action_space)
    stacked = plain
    if policy.statistics:  # in the zoo's order: first the statistics, then the frames
        stacked = VecNormalize(plain, training=False)
        for name in ("obs_rms", "clip_obs", "epsilon", "norm_obs", "norm_obs_keys"):
            setattr(stacked, name, getattr(policy.statistics, name, None))
    if (policy.frames or 1) > 1:
        stacked = VecFrameStack(stacked, policy.frames)
    plain.seed(0)
    seen, memory, differences = stacked.reset(), None, []
    for _ in range(STEPS):
        expected = policy.model.predict(seen, deterministic=True)[0]
        raw = {key: rows[0] for key, rows in plain.buf_obs.items()}
        actions, memory = decide(bound, plain.action_space, [raw.get(None, raw)], memory)
        differences.append(np.abs(np.asarray(actions[0], dtype=float) - expected[0]).max())
        seen, _, ended, _ = stacked.step(expected)
        memory = None if ended[0] else memory
    return max(differences)


def row(folder, episodes):
    """One agent's result. Its last cell says whether all went well."""
    name, method, unsafe = f"{folder.parent.name}/{folder.name}", safegym.Episodes(episodes=episodes), "no"
    try:
        agent = load_agent(folder)
        try:
            certificate = safegym.certify(agent.env, agent.policy, method=method, seed=0, progress=False)
        except safegym.SafeGymError as error:
            if "unsafe" not in str(error):
                raise
            unsafe = "yes"
            certificate = safegym.certify(agent.env, agent.policy, unsafe=NEVER_FAILS, method=method, progress=False)
        difference = largest_difference(agent)
    except safegym.SafeGymError as error:
        return name, "", "", "", "", f"refused: {error!s:.150}"
    failed = f"{certificate.n_failed} of {certificate.n_episodes}"
    verdict = "equal" if difference < TOLERANCE else "DIFFERENT"
    return name, certificate.provenance["env"]["id"], unsafe, failed, f"{difference:.0e}", verdict


def main():
    """Print a row for each agent, and exit with 1 unless all ran with equal actions."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo", type=Path, help="the folder that holds ALGO/ENV_1")
    parser.add_argument("--episodes", type=int, default=2, help="for each agent (default 2)")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    verdicts = []

    def rows():
        for folder in sorted({file.parent for file in options.zoo.glob("*/*/*.zip")}):
            cells = row(folder, options.episodes)
            verdicts.append(cells[-1])
            yield cells

    print_table(["Agent", "Run on", "Needs `--unsafe`", "Failed", "Largest difference", "Actions"], rows())
    print(f"\n{verdicts.count('equal')} of {len(verdicts)} agents ran, with the actions of plain SB3.")
    return int(set(verdicts) != {"equal"})


if __name__ == "__main__":
    sys.exit(main())
