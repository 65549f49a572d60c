"""Planning nested sets of starts, and testing them in a fixed order."""

from collections.abc import Sequence

import numpy as np

from safegym.stats.binomial import upper_bound
from safegym.utils.validation import Array

_MOST_SETS = 24
_MOST_RISK = 4  # times the allowed risk: a riskier start is left out, even if the average would allow it
_FEW_LEFT_OUT = 0.01  # of the starts: with no more than these too risky, all starts are tried too
_HOPELESS = 1.1  # times the failure rate that could just pass: a set whose predicted mean is above that is not tried


def _most_that_passes(count: int, allowed: float, delta: float) -> float:
    """The highest failure rate at which this many episodes pass the test."""
    failures = np.arange(int(allowed * count) + 1)
    return float(np.sum(upper_bound(failures, count, 1 - delta) <= allowed) / count)


def plan_levels(risks: Array, allowed: float, count: int, delta: float) -> list[float]:
    """The highest predicted risk in each of the sets to test, from the first on. 1 stands for all starts.

    Args:
        risks: Those that are predicted for a sample of the starts.
        allowed: The mean risk that a set may have.
        count, delta: The fresh episodes of the test, and its chance of an error.
    """
    risks = np.sort(risks)
    counts = np.arange(1, len(risks) + 1)
    means = np.cumsum(risks) / counts
    # Each start in a set that cannot pass is an episode less for those that can.
    hopeless = max(_HOPELESS * _most_that_passes(count, allowed, delta), min(2 * means[0], allowed))
    usable = int(np.sum((risks <= _MOST_RISK * allowed) & (means <= hopeless)))
    if usable == 0:
        return []
    takes_all = usable >= (1 - _FEW_LEFT_OUT) * len(risks)
    # The first set must pass if any is to. A small one holds too few starts for that, and a large one too many
    # failures.
    first = int(np.argmax(((allowed - means) * np.sqrt(counts))[:usable]))
    first = min(first, int(0.9 * (usable - 1)))
    if means[first] >= allowed:
        first = usable - 1
    # Rounding must not move a start across a level, where many have the same risk.
    levels = np.unique(np.minimum(risks[np.linspace(first, usable - 1, _MOST_SETS).astype(int)] * (1 + 1e-9), 1))
    if takes_all:
        return [*levels[levels < risks[-1]].tolist(), 1.0]
    return levels.tolist()  # type: ignore[no-any-return]


def last_to_pass(
    members: Sequence[Array], failed: Array, missing: int, required: float, delta: float
) -> tuple[int, str]:
    """Test the sets in order, and stop at the first that misses. A fixed order needs no split of δ.

    Args:
        members: For each set, whether each fresh episode started in it.
        missing: How many more episodes count as failures of every set.

    Returns:
        The place of the last set that passed, or -1; and the counts of the one that missed, in words.
    """
    for place, inside in enumerate(members):
        failures = int(failed[inside].sum())
        count = int(inside.sum())
        if count == 0 or 1 - upper_bound(failures + missing, count + missing, 1 - delta) < required:
            unreached = f", and {missing:,} more that were not reached count as failed" if missing else ""
            return place - 1, f"{failures:,} of {count:,} fresh episodes failed{unreached}"
    return len(members) - 1, ""
