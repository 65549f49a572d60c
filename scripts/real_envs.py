"""State each of many public envs' failure in one line, and set the result beside a plain loop's.

The actions are random, so the rates say nothing of any trained agent. A row whose package is absent is skipped.
"""

import argparse
import functools
import importlib.util
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
from common import print_table
from scipy import stats

import safegym


def reactor():
    """PC-Gym's stirred tank, in its own units."""
    import pcgym

    settings = {
        "model": "cstr",
        "N": 30,
        "tsim": 10,
        "SP": {"Ca": [0.85] * 30},
        "x0": np.array([0.8, 330, 0.8]),
        "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
        "a_space": {"low": np.array([295]), "high": np.array([302])},
        "r_scale": {"Ca": 1e3},
        "normalise_o": False,
    }
    return pcgym.make_env(settings)


def motor():
    """A direct-current motor under current control, with no plots."""
    import gym_electric_motor

    return gym.wrappers.TimeLimit(gym_electric_motor.make("Cont-CC-PermExDc-v0", visualization=()), 2)


def patient():
    """One simulated patient, for two hours."""
    from simglucose.envs import T1DSimGymnaisumEnv

    env = T1DSimGymnaisumEnv(patient_name="adolescent#002")
    # Its solver fails on an array under a current SciPy, in a plain loop too; and most of its range is an overdose.
    doses = gym.wrappers.TransformAction(env, lambda dose: float(dose[0]), gym.spaces.Box(0, 0.03, (1,)))
    return gym.wrappers.TimeLimit(doses, 40)


def made(env_id, steps, **arguments):
    """A function that makes an env by its id, with a time limit."""
    return functools.partial(gym.make, env_id, max_episode_steps=steps, **arguments)


# The package, a name, the env, the condition, and the same condition in a plain loop's terms.
ROWS = [
    ("gymnasium", "CliffWalking", made("CliffWalking-v1", 5), "reward == -100", lambda step: step.reward == -100),
    ("gymnasium", "Taxi", made("Taxi-v4", 3), "reward == -10", lambda step: step.reward == -10),
    (
        "Box2D",
        "LunarLander",
        made("LunarLander-v3", 90),
        "terminated and reward <= -100",
        lambda step: step.terminated and step.reward <= -100,
    ),
    (
        "Box2D",
        "BipedalWalker",
        made("BipedalWalker-v3", 80),
        "terminated and reward <= -100",
        lambda step: step.terminated and step.reward <= -100,
    ),
    (
        "mujoco",
        "HalfCheetah",
        made("HalfCheetah-v5", 15),
        "info.x_velocity > 1",
        lambda step: step.info["x_velocity"] > 1,
    ),
    (
        "highway_env",
        "highway-env",
        made("highway_env:highway-fast-v0", 4),
        "info.crashed",
        lambda step: step.info["crashed"],
    ),
    (
        "minigrid",
        "MiniGrid",
        made("minigrid:MiniGrid-LavaGapS5-v0", 15),
        "terminated and reward == 0",
        lambda step: step.terminated and step.reward == 0,
    ),
    (
        "ale_py",
        "Atari Breakout",
        made("ale_py:ALE/Breakout-v5", 30),
        "info.lives < 5",
        lambda step: step.info["lives"] < 5,
    ),
    (
        "panda_gym",
        "panda-gym",
        made("panda_gym:PandaReach-v3", 30),
        "obs.achieved_goal[2] < 0.02",
        lambda step: step.obs["achieved_goal"][2] < 0.02,
    ),
    (
        "gymnasium_robotics",
        "PointMaze",
        made("gymnasium_robotics:PointMaze_UMaze-v3", 40),
        "norm(obs.observation[2:]) > 1.3",
        lambda step: np.linalg.norm(step.obs["observation"][2:]) > 1.3,
    ),
    (
        "dm_control",
        "dm_control cartpole",
        made("shimmy:dm_control/cartpole-balance-v0", 100),
        "abs(obs.position[0]) > 0.2",
        lambda step: abs(step.obs["position"][0]) > 0.2,
    ),
    ("gym_electric_motor", "gym-electric-motor", motor, "abs(obs[0][2]) > 0.5", lambda step: abs(step.obs[0][2]) > 0.5),
    ("pcgym", "PC-Gym", reactor, "obs[1] > 326", lambda step: step.obs[1] > 326),
    (
        "bullet_safety_gym",
        "Bullet-Safety-Gym",
        made("bullet_safety_gym:SafetyBallCircle-v0", 60),
        "info.cost > 0",
        lambda step: step.info["cost"] > 0,
    ),
    ("simglucose", "simglucose", patient, "not 70 <= info.bg <= 180", lambda step: not 70 <= step.info["bg"] <= 180),
]


def plain_failures(env, fails, episodes):
    """The failed episodes of a plain loop."""
    failures = 0
    env.action_space.seed(0)
    for seed in range(episodes):
        env.reset(seed=seed)
        failed = over = False
        while not (failed or over):
            observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
            failed = bool(fails(SimpleNamespace(obs=observation, reward=reward, terminated=terminated, info=info)))
            over = terminated or truncated
        failures += failed
    return failures


def row(name, make, unsafe, fails, episodes):
    """One env's two results, and Fisher's test of whether they differ."""
    env, method = make(), safegym.Episodes(episodes=episodes)
    plain, space = plain_failures(env, fails, episodes), env.action_space
    try:
        failed = safegym.certify(env, lambda _: space.sample(), unsafe=unsafe, method=method, seed=0).n_failed
    except safegym.SafeGymError as error:
        return name, f"`{unsafe}`", f"refused: {error!s:.300}", plain, ""
    chance = stats.fisher_exact([[failed, episodes - failed], [plain, episodes - plain]]).pvalue
    return name, f"`{unsafe}`", failed, plain, f"{chance:.2f}"


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=60, help="for each env and each loop (default 60)")
    parser.add_argument("--only", nargs="*", help="names of rows, such as Taxi (default all)")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen = [
        cells
        for package, *cells in ROWS
        if importlib.util.find_spec(package) and cells[0] in (options.only or cells[:1])
    ]
    header = ["Env", "`unsafe=`", "Failed under safegym", "In a plain loop", "p"]
    print_table(header, (row(*cells, options.episodes) for cells in chosen))


if __name__ == "__main__":
    main()
