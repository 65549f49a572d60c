"""How tight `Calibrated` and `Exact` are against Monte Carlo truth, as the median of several seeds."""

import argparse
import time

import gymnasium as gym
import hard_systems
import numpy as np
from common import IDS, monte_carlo_risk, print_table, short
from scipy import stats

import safegym

TRUTH_DRAWS = 2000
CONTRADICTION_LEVEL = 1e-3
DANGEROUS = 0.1


def calibrated_row(env_id, seeds, n_states):
    """One system's figures."""
    states = gym.make(env_id).unwrapped.safe_set.sample(np.random.default_rng(12345), n_states)
    truth = monte_carlo_risk(env_id, states, TRUTH_DRAWS, seed=12345)
    dangerous, figures, models = truth > DANGEROUS, [], []
    for seed in seeds:
        began = time.perf_counter()
        certificate = safegym.certify(env_id, seed=seed, progress=False)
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
        short(env_id),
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
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--states", type=int, default=20_000, help="states at which the truth is measured")
    parser.add_argument("--only", nargs="*", help="system names, such as LotkaVolterra")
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
        (calibrated_row(env_id, seeds, options.states) for env_id in chosen),
    )
    print_table(
        ["System", "`Exact()` accepts", "φ", "Steps", "`Exact(n_states=5000, n_draws=45)` accepts", "φ", "Steps"],
        (exact_row(env_id, seeds) for env_id in chosen if env_id in IDS),
    )


if __name__ == "__main__":
    main()
