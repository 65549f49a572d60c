"""The rule for a batch of steps beside the rule for each of its rows."""

import itertools

import numpy as np
import pytest

import safegym
from safegym.problem.names import Names
from safegym.problem.rule import FailureRule
from safegym.problem.sets import NotTerminated
from safegym.problem.steps import Step

ROWS = 40
SETS = [None, safegym.Box([-1], [1]), NotTerminated(), NotTerminated(success_reward=0)]
CONDITIONS = [None, "terminated", "truncated", "not done", "done and reward < 0", "x1 > 1"]


@pytest.mark.parametrize("unsafe", [*CONDITIONS, {"fell": "terminated", "late": "truncated"}])
def test_a_batch_ends_as_each_of_its_steps_does(unsafe):
    rng, seen = np.random.default_rng(0), set()
    for safe_set, endings, spread, loses in itertools.product(SETS, [None, "unsafe"], [0.1, 1, np.nan], [False, True]):
        rule = FailureRule.of(safe_set, unsafe, endings).on(Names(("x1",)))
        states = rng.normal(size=(ROWS, 1)) * rng.choice([0.1, spread], (ROWS, 1))
        terminated, truncated, live = rng.random((3, ROWS)) < [[0.4], [0.4], [0.8]]
        batch = Step(states, None, rng.normal(size=ROWS), terminated, truncated, {}, states, True, live=live)
        batch.lost = loses and terminated | truncated
        expected = [rule.outcome(batch.row(row)) if live[row] else 0 for row in range(ROWS)]
        assert rule.outcome(batch).tolist() == expected, (safe_set, endings, spread, loses)
        seen.update(expected)
    assert len(seen) > 4
