"""`choose` on policies whose rates are known, and on a real training run beside two usual ways to pick."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import print_table
from known_risks import Gamble, checkpoint_rates, gamblers

import safegym

EPISODES = 2000


def simulated(name, rates_from, confidence, trials):
    """One row of figures over many choices."""
    rows = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        rates = rates_from(rng)
        choice = safegym.choose(Gamble, gamblers(rates, rng), confidence=confidence, episodes=EPISODES, seed=seed)
        truth, certificate = rates[int(choice.best)], choice.certificate
        low, high = certificate.episode_safety
        is_wrong = not low <= 1 - truth <= high
        lost_the_best = str(rates.argmin()) not in choice.contenders
        too_good = certificate.n_failed / certificate.n_episodes < truth
        rows.append((rates.min(), truth, 1 - low, is_wrong, lost_the_best, too_good))
    means = np.mean(rows, axis=0)
    return name, confidence, *(f"{mean:.1%}" for mean in means)


def trained(seed, fresh):
    """The failures on fresh episodes of three picks from one run of the example's training."""
    sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
    from choose_checkpoint import make_env, train

    def failures(file, episodes, seed):
        method = safegym.Episodes(episodes=episodes)
        return safegym.certify(make_env, file, unsafe="terminated", method=method, seed=seed, progress=False).n_failed

    with tempfile.TemporaryDirectory() as folder:
        train(Path(folder), seed)
        choice = safegym.choose(make_env, Path(folder) / "checkpoints", episodes=1000, seed=seed, progress=False)
        files = [row.file for row in choice.table.values()]
        even = min(files, key=lambda file: failures(file, 1000 // len(files), seed))
        picks = choice.table[choice.best].file, Path(folder) / "best_model.zip", even
        shares = [f"{failures(file, fresh, 10**6) / fresh:.1%}" for file in picks]
    return seed, f"{1 - choice.certificate.episode_safety[0]:.1%}", *shares


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200, help="simulated choices in each row (default 200)")
    parser.add_argument("--runs", type=int, default=3, help="training runs (default 3)")
    options = parser.parse_args()
    settings = [
        ("Checkpoints", checkpoint_rates, 0.8),
        ("All equal", lambda rng: np.full(20, 0.1), 0.8),
        ("Checkpoints", checkpoint_rates, 0.99),
    ]
    header = ["Policies", "Confidence", "The best fails", "The pick fails", "Stated at most", "Bound wrong"]
    rows = (simulated(*setting, options.trials) for setting in settings if options.trials)
    print_table([*header, "Best excluded", "Measured rate too good"], rows)
    header = ["Seed", "`choose` states at most", "Its pick fails", "`best_model.zip` fails", "An even split's fails"]
    print_table(header, (trained(seed, 2000) for seed in range(options.runs)))


if __name__ == "__main__":
    main()
