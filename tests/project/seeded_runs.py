"""One seeded call for each route, and for resuming. Run as a program, it prints their results as JSON."""

import functools
import json
import sys
import tempfile
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import safegym

LOTKA = "safegym/LotkaVolterra-v0"
CARTPOLE_SET = safegym.Box([-2.4, -2, -0.2, -2], [2.4, 2, 0.2, 2])
LOOSE = safegym.Calibrated(0.8, 0.99, budget=6000)


def lean(observation):
    return int(observation[2] + observation[3] > 0)


def balance(observation):
    return int(observation @ (0.1, 0.3, 2, 0.5) > 0)


def lean_all(observations):
    return (observations[:, 2] + observations[:, 3] > 0).astype(int)


lean_all.batched = True


def noisy_cartpole():
    return safegym.ActionNoise(gym.make("CartPole-v1", max_episode_steps=60), 0.5)


def noisy_lotka():
    return safegym.ActionNoise(gym.make(LOTKA, max_episode_steps=8), 0.1)


def episodes(env, policy, method, **options):
    return safegym.certify(env, policy, unsafe="terminated", method=method, seed=1, **options)


def extended(env, policy):
    with tempfile.TemporaryDirectory() as folder:
        episodes(env, policy, safegym.Episodes(budget=4000), run_dir=folder)
        return episodes(env, policy, safegym.Episodes(budget=9000), run_dir=folder)


def resumed_draws():
    with tempfile.TemporaryDirectory() as folder:
        safegym.certify(noisy_lotka, method=LOOSE, seed=1, run_dir=folder)
        sorted(Path(folder).glob("*.npz"))[0].unlink()
        return safegym.certify(noisy_lotka, method=LOOSE, run_dir=folder)


def from_a_log():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.npz"
        safegym.collect(noisy_cartpole, lean, path=path, episodes=150, unsafe="terminated", seed=1)
        return safegym.certify_data(path, seed=1)


def audited():
    certificate = episodes(noisy_cartpole, lean, safegym.Episodes(episodes=150))
    return safegym.audit(certificate, noisy_cartpole, lean, episodes=60, seed=2)


def native_vector():
    return gym.make_vec("CartPole-v1", 32, vectorization_mode="vector_entry_point")


def sync_vector(mode):
    return gym.vector.SyncVectorEnv([noisy_cartpole] * 4, autoreset_mode=mode)


BUDGET = safegym.Episodes(budget=12_000)
KINDS = {"far": "norm(state) > 0.8", "stuck": "held(abs(state[0]) > 0.6, 2)"}
RUNS = {
    "one env": lambda: episodes(noisy_cartpole, lean, BUDGET),
    "a live env": lambda: episodes(noisy_cartpole(), lean, safegym.Episodes(episodes=120)),
    "a requirement": lambda: episodes(noisy_cartpole, balance, safegym.Episodes(require=0.3)),
    "a comparison": lambda: safegym.certify(noisy_cartpole, lean, unsafe="abs(obs[2]) > 0.1", method=BUDGET, seed=1),
    "copies": lambda: episodes(noisy_cartpole, lean_all, BUDGET),
    "workers": lambda: episodes(noisy_cartpole, lean, BUDGET, workers=2),
    "the vector twin": lambda: episodes("CartPole-v1", lean_all, safegym.Episodes(budget=60_000)),
    "kinds in a twin": lambda: safegym.certify(LOTKA, unsafe=KINDS, method=BUDGET, seed=1),
    "set starts": lambda: safegym.certify(noisy_lotka, method=BUDGET, states="uniform", seed=1),
    "a PID's episodes": lambda: safegym.certify("safegym/SpeedMaintenance-v0", method=BUDGET, seed=1),
    "a native vector env": lambda: episodes(native_vector, lean_all, safegym.Episodes(budget=80_000)),
    "next-step resets": lambda: episodes(functools.partial(sync_vector, "NextStep"), lean, BUDGET),
    "same-step resets": lambda: episodes(functools.partial(sync_vector, "SameStep"), lean_all, BUDGET),
    "no autoreset": lambda: episodes(functools.partial(sync_vector, "Disabled"), lean_all, BUDGET),
    "varied": lambda: episodes(safegym.Vary(noisy_cartpole, {"length": (0.3, 0.7)}), lean, BUDGET),
    "an extension": lambda: extended(noisy_cartpole, lean),
    "an extension with copies": lambda: extended(noisy_cartpole, lean_all),
    "an extension of a batch": lambda: extended(functools.partial(sync_vector, "SameStep"), lean_all),
    "a log": from_a_log,
    "an audit": audited,
    "a choice": lambda: safegym.choose(noisy_cartpole, [lean, balance], unsafe="terminated", budget=20_000, seed=1),
    "an envelope": lambda: safegym.envelope(
        functools.partial(gym.make, "CartPole-v1", max_episode_steps=40),
        balance,
        {"action_noise": (0, 1)},
        require=0.7,
        budget=25_000,
        seed=1,
    ),
    "draws in a vector env": lambda: safegym.certify(LOTKA, method=safegym.SBC(tau=0.1), seed=1),
    "draws by reset": lambda: safegym.certify(noisy_lotka, method=LOOSE, seed=1),
    "draws with an adapter": lambda: safegym.certify(noisy_cartpole, lean, safe_set=CARTPOLE_SET, method=LOOSE, seed=1),
    "visited states": lambda: safegym.certify(noisy_lotka, method=LOOSE, states="visited", seed=1),
    "initial states": lambda: safegym.certify(noisy_lotka, method=LOOSE, states="initial", seed=1),
    "resumed draws": resumed_draws,
}


def figures(result):
    """The numbers of a result that its seed fixes."""
    if isinstance(result, safegym.Choice):
        return {"table": result.table, "steps": result.steps, "winner": figures(result.certificate)}
    if isinstance(result, safegym.Envelope):
        return {"ranges": result.ranges, "steps": result.steps, "box": figures(result.certificate)}
    if not isinstance(result, safegym.Certificate):
        return {"steps": result.steps, "failed": int(np.sum(result.failed)), "measured": result.measured.tolist()}
    names = ("steps", "n_states", "mean_bound", "n_episodes", "n_failed", "episode_safety", "bands", "kinds", "warning")
    found = {name: getattr(result, name) for name in names}
    found["failures"] = [[failure.seed, failure.step] for failure in result.failures[:5]]
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or RUNS
    lines = [f" {json.dumps(name)}: {json.dumps(figures(RUNS[name]()))}" for name in names]
    print("{\n" + ",\n".join(lines) + "\n}")
