"""The two statements of `Episodes`, against chains whose risks are known exactly, over repeated trials."""

import functools

import numpy as np
import pytest

import safegym
from safegym.stats.betting import upper_rate, upper_ratio
from tests.systems import Chain, at_most, rest_all

HORIZON, DELTA = 3, 0.4


def simulate(chain, count, rng):
    """Many episodes of a chain at once, as the cells that they showed and their lengths."""
    cells = (rng.random((count, chain.length)) < 0.25).astype(int)
    factors = np.where(rng.random((count, 1)) < chain.frail, 5, 1)
    fails = rng.random(cells.shape) < factors * np.array(chain.hazards)[cells]
    lengths = np.where(fails.any(axis=1), fails.argmax(axis=1) + 1, chain.length)
    return cells, lengths, fails.any(axis=1)


def simulated_log(chain, count, rng):
    """A time series of episodes, with the state after each step."""
    cells, lengths, failed = simulate(chain, count, rng)
    shown = rng.random(cells.shape) if chain.blind else cells.astype(float)
    steps = np.arange(chain.length + 1)
    kept = steps <= lengths[:, None]
    is_last = (steps == lengths[:, None])[kept]
    crashed = np.repeat(failed, lengths + 1) & is_last
    return {
        "episode": np.repeat(np.arange(count), lengths + 1),
        "cell": np.column_stack([shown, np.zeros(count)])[kept],
        "terminated": crashed,
        "truncated": is_last & ~crashed,
    }


def is_wrong(chain, certificate):
    low, high = certificate.episode_safety
    if chain.blind:  # a band of noise holds both cells in their usual shares
        wrong = [1 - band.bound < chain.risk((0, 1), HORIZON) for band in certificate.bands]
    else:
        bounds = certificate.safety_bound([[0.0], [1.0]])
        groups = [(0, 1)] if bounds[0] == bounds[1] else [(0,), (1,)]
        wrong = [1 - bounds[cells[0]] < chain.risk(cells, HORIZON) for cells in groups]
    return any(wrong) or not low <= chain.safety() <= high


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::safegym.SafeGymWarning")
@pytest.mark.parametrize("chain", [Chain(), Chain(frail=0.2), Chain(blind=True)], ids=["plain", "hidden", "useless"])
def test_both_statements_hold_together(chain):
    options = {"unsafe": "terminated", "rows": "after", "horizon": HORIZON, "method": safegym.Episodes(1 - DELTA)}
    logs = [simulated_log(chain, 300, rng) for rng in np.random.default_rng(0).spawn(30)]
    certificates = [safegym.certify_data(log, **options, independent=True, seed=0) for log in logs]
    assert at_most(sum(is_wrong(chain, certificate) for certificate in certificates), len(logs), DELTA)
    assert all(len(certificate.bands) > 1 for certificate in certificates)
    if not chain.blind:  # the bounds are of use, too
        calm = np.median([1 - certificate.safety_bound([0.0]) for certificate in certificates])
        assert calm < chain.risk((1,), HORIZON)


@pytest.mark.parametrize("chain", [Chain(), Chain(frail=0.2)], ids=["plain", "hidden"])
def test_the_bounds_hold_at_the_most_favourable_moment(chain):
    trials, delta, wrong = 80, 0.3, np.zeros(2)
    for rng in np.random.default_rng(1).spawn(trials):
        cells, lengths, failed = simulate(chain, 300, rng)
        left = lengths[:, None] - np.arange(chain.length)
        there = (cells == 1) & (left > 0)
        hits, moments = (there & (left <= HORIZON) & failed[:, None]).sum(axis=1), there.sum(axis=1)
        stops = np.unique(np.geomspace(10, 300, 7).astype(int))
        band = min(upper_ratio(hits[:n], moments[:n], np.ones(n), HORIZON, delta) for n in stops)
        episode = min(upper_rate(int(failed[:n].sum()), n, delta) for n in stops)
        wrong += [band < chain.risk((1,), HORIZON), episode < 1 - chain.safety()]
    assert at_most(wrong.max(), trials, delta)
    assert wrong.min() > 0  # a bound that is never wrong at this level would be needlessly loose


class Doomed(Chain):
    """One episode in five fails at once, and the others last long."""

    def step(self, action):
        self.hazards = (float(self.factor > 1),) * 2
        return super().step(action)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Failures (cluster|drift)")  # as they would if a chunk were sorted by finish
def test_failed_episodes_that_finish_first_do_not_bias_many_copies():
    """Taken as they finish, the first 64 episodes would all but all be failures, or a budget would favour those."""
    make, trials = functools.partial(Doomed, length=30, frail=0.2), 25
    methods = safegym.Episodes(0.7, budget=2500), safegym.Episodes(0.7, episodes=70)
    for method in methods:
        runs = [
            safegym.certify(make, rest_all, method=method, copies=64, horizon=30, seed=seed) for seed in range(trials)
        ]
        assert at_most(sum(not run.episode_safety[0] <= 0.8 <= run.episode_safety[1] for run in runs), trials, 0.3)
        failed, total = sum(run.n_failed for run in runs), sum(run.n_episodes for run in runs)
        assert at_most(failed, total, 0.2) and at_most(total - failed, total, 0.8)


@pytest.mark.slow
def test_a_live_run_agrees_with_the_closed_form():
    certificate = safegym.certify(Chain, method=safegym.Episodes(budget=30_000), horizon=HORIZON, seed=0)
    low, high = certificate.episode_safety
    assert low < Chain().safety() < high < low + 0.08
    for cell in (0, 1):
        assert 0 < 1 - certificate.safety_bound([cell]) - Chain().risk((cell,), HORIZON) < 0.05
