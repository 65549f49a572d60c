"""Transitions a second under an SB3 policy on one core: safegym, a plain loop and PyDSMC (pip install pydsmc)."""

import argparse
import contextlib
import importlib.util
import io
import os
import tempfile

import gymnasium as gym
import torch
from common import CARTPOLE_SET, print_table, timed
from stable_baselines3 import PPO

import safegym

ENV_ID = "CartPole-v1"


def plain_loop(model, steps):
    """One predict and one step at a time."""
    env = gym.make(ENV_ID)
    observation = env.reset(seed=0)[0]
    for _ in range(steps):
        observation, _, terminated, truncated, _ = env.step(model.predict(observation, deterministic=True)[0])
        if terminated or truncated:
            observation = env.reset()[0]
    return steps


def pydsmc_steps(model, copies, episodes):
    """PyDSMC's estimate of the mean return, which is about whole episodes and not about states."""
    from pydsmc import Evaluator, create_eval_envs, create_predefined_property

    count = [0]

    def predict(observations, *arguments, **options):
        count[0] += len(observations)
        return model.predict(observations, *arguments, **options)

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        envs = create_eval_envs(1, copies, 0, ENV_ID, vecenv_cls=gym.vector.SyncVectorEnv)
        evaluator = Evaluator(envs, log_dir=folder)
        evaluator.register_property(create_predefined_property("return", name="return", epsilon=0.01, kappa=0.05))
        evaluator.eval(predict_fn=predict, episode_limit=episodes, deterministic=True, stop_on_convergence=False)
    return count[0]


def main():
    """Print the table. safegym's times are whole calls. `Exact` fits nothing, so it shows the rate of sampling."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="an untrained policy and short runs")
    quick = parser.parse_args().quick
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    torch.set_num_threads(1)
    model = PPO("MlpPolicy", ENV_ID, seed=0, device="cpu").learn(0 if quick else 20_000)

    def certified(env, **options):
        return lambda: safegym.certify(env, model, safe_set=CARTPOLE_SET, seed=0, **options).steps

    def sampled(env, horizon=1):
        method = safegym.Exact(0.7, 0.7, 0.9, n_states=(2000 if quick else 100_000) // horizon)
        return certified(env, method=method, horizon=horizon)

    def noisy():
        return safegym.ActionNoise(gym.make(ENV_ID), 0.1)

    cases = {
        "Plain predict-and-step loop": lambda: plain_loop(model, 500 if quick else 20_000),
        "`Exact`, native vector env": sampled(ENV_ID),
        "`Exact`, 64 copies under `ActionNoise`": sampled(noisy),
        "`Exact`, 64 copies under `ActionNoise`, horizon 10": sampled(noisy, 10),
    }
    if not quick:
        cases["Defaults, with fitting"] = certified(ENV_ID)
        cases["Defaults under `ActionNoise`, with fitting"] = certified(noisy)
        cases['The same with `states="visited"`'] = certified(noisy, states="visited")
    if importlib.util.find_spec("pydsmc"):
        cases["PyDSMC, 1 env"] = lambda: pydsmc_steps(model, 1, 10 if quick else 50)
        cases["PyDSMC, 64 envs"] = lambda: pydsmc_steps(model, 64, 64 if quick else 400)
    # The short runs take turns, three times, so that a busy moment does not decide a ratio.
    short = list(cases)[: 0 if quick else 4] * 2
    runs = [(name, timed(cases[name])) for name in (*short, *cases)]
    results = {name: min(result for case, result in runs if case == name) for name in cases}
    rates = {name: steps / seconds for name, (seconds, steps) in results.items()}
    plain = next(iter(rates.values()))
    print_table(
        ["Run", "Transitions", "Seconds", "A second", "Times the plain loop"],
        (
            [name, f"{steps:,}", f"{seconds:.1f}", f"{rates[name]:,.0f}", f"{rates[name] / plain:.1f}"]
            for name, (seconds, steps) in results.items()
        ),
    )


if __name__ == "__main__":
    main()
