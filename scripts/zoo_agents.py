"""Run each agent of an RL Zoo checkout from its folder: its actions beside plain SB3's, its return beside the zoo's.

The agents of DLR-RM/rl-trained-agents (MIT licence) have this layout: ALGO/ENV_1/ENV.zip.
"""

import argparse
import re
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
NEVER_FAILS = "reward < -1e9"  # so that every episode runs to its own end


def largest_difference(agent):
    """How far the actions that safegym samples are from those of `predict` behind SB3's own vector wrappers."""
    policy, plain = agent.policy, DummyVecEnv([agent.env])
    bound = policy.bound_to(plain.observation_space, plain.action_space)
    stacked = plain
    if policy.statistics:  # in the zoo's order: first the statistics, then the frames
        stacked = VecNormalize(plain, training=False)
        for name in ("obs_rms", "clip_obs", "epsilon", "norm_obs", "norm_obs_keys"):
            setattr(stacked, name, getattr(policy.statistics, name, None))
        if isinstance(stacked.obs_rms, dict):  # old files normalise every key, and list none
            stacked.norm_obs_keys = stacked.norm_obs_keys or list(stacked.obs_rms)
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


def returns_of(agent, episodes):
    """The returns of the episodes that `certify` would sample, and the env that they ran in."""
    method = safegym.Episodes(episodes=episodes)
    certificate = safegym.certify(agent.env, agent.policy, unsafe=NEVER_FAILS, method=method, seed=0, progress=False)
    return certificate.episodes["episode_return"], certificate.provenance["env"]["id"]


def zoo_table(file):
    """The mean and the deviation of each agent's return in the zoo's benchmark.md."""
    rows = [[cell.strip() for cell in line.split("|")[1:5]] for line in file.read_text().splitlines()]
    return {(row[0], row[1]): (float(row[2]), float(row[3])) for row in rows if row and row[-1][:1].isdigit()}


def row(folder, episodes, table):
    """One agent's result. Its last cell says whether its actions are SB3's."""
    name = f"{folder.parent.name}/{folder.name}"
    try:
        returns, env_id = returns_of(load_agent(folder), episodes)
        difference = largest_difference(load_agent(folder, deterministic=True))
    except safegym.SafeGymError as error:
        return name, "", "", "", "", f"refused: {error!s:.150}"
    mean, deviation = table.get((folder.parent.name, folder.name.rpartition("_")[0]), (np.nan, np.nan))
    allowed = max(0.25 * abs(mean), 3 * max(deviation, returns.std()) / np.sqrt(episodes))
    gap = "large" if abs(returns.mean() - mean) > allowed else ""
    verdict = "equal" if difference < TOLERANCE else "DIFFERENT"
    return name, env_id, f"{returns.mean():.0f}", f"{mean:.0f} ± {deviation:.0f}", gap, verdict


def main():
    """Print a row for each agent, and exit with 1 unless all ran with equal actions."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo", type=Path, help="the folder that holds ALGO/ENV_1")
    parser.add_argument("--episodes", type=int, default=2, help="for each agent (default 2)")
    parser.add_argument("--table", type=Path, help="benchmark.md of DLR-RM/rl-baselines3-zoo")
    parser.add_argument("--only", default="", help="run the agents whose path matches this regular expression")
    options = parser.parse_args()
    table = zoo_table(options.table) if options.table else {}
    warnings.simplefilter("ignore")
    verdicts = []

    def rows():
        for folder in sorted(
            {file.parent for file in options.zoo.glob("*/*/*.zip") if re.search(options.only, str(file))}
        ):
            cells = row(folder, options.episodes, table)
            verdicts.append(cells[-1])
            yield cells

    print_table(["Agent", "Run on", "Mean return", "The zoo's", "Gap", "Actions"], rows())
    print(f"\n{verdicts.count('equal')} of {len(verdicts)} agents ran, with the actions of plain SB3.")
    return int(set(verdicts) != {"equal"})


if __name__ == "__main__":
    sys.exit(main())
