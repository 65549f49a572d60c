"""How tight `Calibrated` and `Exact` are against Monte Carlo truth, as the median of several seeds."""

import argparse
import functools
import itertools
import time

import gymnasium as gym
import hard_systems
import numpy as np
from common import CARTPOLE_SET, IDS, monte_carlo_risk, print_table, short
from scipy import stats

import safegym

TRUTH_DRAWS = 2000
CONTRADICTION_LEVEL = 1e-3
DANGEROUS = 0.1


def system_row(env_id, seeds, n_states, budget=None):
    """The figures of a system that has a vector env and a default policy."""
    states = gym.make(env_id).unwrapped.safe_set.sample(np.random.default_rng(12345), n_states)
    truth = monte_carlo_risk(env_id, states, TRUTH_DRAWS, seed=12345)
    certify = functools.partial(safegym.certify, env_id, method=safegym.Calibrated(budget=budget))
    return calibrated_row(short(env_id), certify, states, truth, seeds)


def cartpole_risk(states, chance_of_right, horizon):
    """The exact risk of each state, by following both actions at every step."""
    if horizon == 0 or len(states) == 0:
        return np.zeros(len(states))
    envs, right, risk = gym.make_vec("CartPole-v1", len(states)), chance_of_right(states), np.zeros(len(states))
    for action, chance in enumerate((1 - right, right)):
        envs.reset(seed=0)
        envs.unwrapped.state = states.T.copy()
        envs.step(np.full(len(states), action))
        reached, later = envs.unwrapped.state.T, np.ones(len(states))
        alive = CARTPOLE_SET.contains(reached) & (chance > 0)
        later[alive] = cartpole_risk(reached[alive], chance_of_right, horizon - 1)
        risk += chance * later
    return risk


def cartpole_rows(seeds, n_states):
    """The figures of CartPole under one PPO, which takes its likeliest action or samples one."""
    import torch
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", "CartPole-v1", seed=0, device="cpu").learn(20_000)
    states = CARTPOLE_SET.sample(np.random.default_rng(12345), n_states)
    for deterministic, horizon in itertools.product((True, False), (1, 5)):

        def chance_of_right(states, deterministic=deterministic):
            with torch.no_grad():
                chances = model.policy.get_distribution(torch.as_tensor(states).float()).distribution.probs[:, 1]
            return chances.double().numpy().round() if deterministic else chances.double().numpy()

        policy = safegym.SB3Policy(model, deterministic=deterministic)
        certify = functools.partial(safegym.certify, "CartPole-v1", policy, safe_set=CARTPOLE_SET, horizon=horizon)
        name = f"CartPole, {'deterministic' if deterministic else 'stochastic'} PPO, horizon {horizon}"
        yield calibrated_row(name, certify, states, cartpole_risk(states, chance_of_right, horizon), seeds)


def calibrated_rows(chosen, options):
    """Every row that was asked for."""
    seeds = range(options.seeds)
    yield from (system_row(env_id, seeds, options.states) for env_id in chosen)
    if not options.only or "TenTimes" in options.only:
        yield system_row(IDS[5], seeds, options.states, budget=2_000_000)
    if not options.only or "CartPole" in options.only:
        yield from cartpole_rows(seeds, options.states)


def calibrated_row(name, certify, states, truth, seeds):
    """The figures of `certify`'s certificates, against the true risk of some states."""
    dangerous, figures, models = truth > DANGEROUS, [], []
    for seed in seeds:
        began = time.perf_counter()
        certificate = certify(seed=seed, progress=False)
        seconds = time.perf_counter() - began
        risk = 1 - certificate.safety_bound(states)
        contradicted = stats.binom.sf(np.round(truth * TRUTH_DRAWS) - 1, TRUTH_DRAWS, risk) < CONTRADICTION_LEVEL
        held = np.mean(risk[dangerous] >= truth[dangerous]) if dangerous.any() else np.nan
        figures.append((risk.mean(), contradicted.mean(), held, certificate.steps, seconds))
        models.append(certificate.details["model"])
    risk, contradicted, held, steps, seconds = np.median(figures, axis=0)
    held = "none such" if np.isnan(held) else f"{held:.1%}"
    model = max(models, key=models.count)
    return (
        name,
        f"{truth.mean():.4f}",
        f"{risk:.4f}",
        f"{contradicted:.2%}",
        held,
        f"{steps:,.0f}",
        f"{seconds:.1f}",
        model,
    )


def exact_row(env_id, seeds):
    """How often each setting of `Exact` accepts."""
    cells = [short(env_id)]
    for method in (safegym.Exact(), safegym.Exact(n_states=5000, n_draws=45)):
        certificates = [safegym.certify(env_id, method=method, seed=seed, progress=False) for seed in seeds]
        fraction = np.median([certificate.state_fraction for certificate in certificates])
        accepted = sum(certificate.certified for certificate in certificates)
        cells += [f"{accepted} of {len(seeds)}", f"{np.floor(fraction * 1e4) / 1e4:.4f}", f"{certificates[0].steps:,}"]
    return cells


def main():
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="runs for each system (default 5)")
    parser.add_argument("--states", type=int, default=20_000, help="states at which the truth is measured")
    parser.add_argument("--only", nargs="*", help="system names, such as LotkaVolterra; or CartPole, or TenTimes")
    options = parser.parse_args()
    seeds = range(options.seeds)
    chosen = [env_id for env_id in IDS + hard_systems.IDS if not options.only or short(env_id) in options.only]
    print_table(
        [
            "System",
            "True mean risk",
            "Certified mean risk",
            "Contradicted",
            f"Holds where risk > {DANGEROUS}",
            "Steps",
            "Seconds",
            "Model",
        ],
        calibrated_rows(chosen, options),
    )
    print_table(
        ["System", "`Exact()` accepts", "φ", "Steps", "`Exact(n_states=5000, n_draws=45)` accepts", "φ", "Steps"],
        (exact_row(env_id, seeds) for env_id in chosen if env_id in IDS),
    )


if __name__ == "__main__":
    main()
