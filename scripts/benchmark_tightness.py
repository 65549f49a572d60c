"""How tight `Calibrated` and `Exact` are against Monte Carlo truth, as the median and the worst of several seeds."""

import argparse
import functools
import itertools

import gymnasium as gym
import hard_systems
import numpy as np
from common import CARTPOLE_SET, IDS, monte_carlo_risk, print_table, short
from scipy import special, stats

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


def leaning_right(states):
    """The chance that `SamplingRule` pushes right."""
    return special.expit(states @ (0.1, 0.5, 10, 1.5))


class SamplingRule:
    """Samples each of CartPole's actions, and leans toward the side that the pole falls to."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, observation):
        """The action."""
        return int(self.rng.random() < leaning_right(observation))


def sampling_rule_row(seeds, n_states):
    """The figures of CartPole under a rule that samples."""
    states = CARTPOLE_SET.sample(np.random.default_rng(12345), n_states)
    certify = functools.partial(safegym.certify, "CartPole-v1", SamplingRule(), safe_set=CARTPOLE_SET, horizon=3)
    truth = cartpole_risk(states, leaning_right, 3)
    return calibrated_row("CartPole, a rule that samples, horizon 3", certify, states, truth, seeds)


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
    if not options.only or "SamplingRule" in options.only:
        yield sampling_rule_row(seeds, options.states)
    if not options.only or "CartPole" in options.only:
        yield from cartpole_rows(seeds, options.states)


def calibrated_row(name, certify, states, truth, seeds):
    """The figures of `certify`'s certificates, against the true risk of some states."""
    dangerous, figures, models = truth > DANGEROUS, [], []
    for seed in seeds:
        certificate = certify(seed=seed, progress=False)
        risk = 1 - certificate.safety_bound(states)
        contradicted = stats.binom.sf(np.round(truth * TRUTH_DRAWS) - 1, TRUTH_DRAWS, risk) < CONTRADICTION_LEVEL
        held = np.mean(risk[dangerous] >= truth[dangerous]) if dangerous.any() else np.nan
        figures.append((risk.mean(), contradicted.mean(), held))
        models.append(certificate.details["model"])
    risk, contradicted, held = np.transpose(figures)
    median_excess, worst_excess = np.median(risk) - truth.mean(), risk.max() - truth.mean()
    return (
        name,
        f"{truth.mean():.4f}",
        f"{np.median(risk):.4f}, {risk.max():.4f}",
        f"{np.median(contradicted):.2%}, {contradicted.max():.2%}",
        f"{np.median(held):.1%}, {held.min():.1%}" if dangerous.any() else "none such",
        "yes" if worst_excess <= 1.3 * median_excess + 0.002 else "no",
        max(models, key=models.count),
    )


def exact_row(env_id, seeds):
    """How often each setting of `Exact` accepts."""
    cells = [short(env_id)]
    for method in (safegym.Exact(), safegym.Exact(n_states=5000, n_draws=45)):
        certificates = [safegym.certify(env_id, method=method, seed=seed, progress=False) for seed in seeds]
        fractions = np.floor([certificate.state_fraction * 1e4 for certificate in certificates]) / 1e4
        accepted = sum(certificate.certified for certificate in certificates)
        cells += [f"{accepted} of {len(seeds)}", f"{np.median(fractions):.4f}, {fractions.min():.4f}"]
    return cells


def main():
    """Print both tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="runs for each system (default 10)")
    parser.add_argument("--states", type=int, default=20_000, help="states at which the truth is measured")
    parser.add_argument(
        "--only", nargs="*", help="system names, such as LotkaVolterra; or CartPole, SamplingRule, TenTimes"
    )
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
            "Steady",
            "Model",
        ],
        calibrated_rows(chosen, options),
    )
    print_table(
        ["System", "`Exact()` accepts", "φ", "`Exact(n_states=5000, n_draws=45)` accepts", "φ"],
        (exact_row(env_id, seeds) for env_id in chosen if env_id in IDS),
    )


if __name__ == "__main__":
    main()
