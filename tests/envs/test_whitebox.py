import sys

import numpy as np
import pytest

import safegym
from safegym_envs.benchmarks.noise import Uniform
from safegym_envs.benchmarks.systems import BENCHMARKS, Benchmark
from safegym_envs.whitebox import baselines
from safegym_envs.whitebox.baselines import UnsolvedError, rbc_sos, sbc_sos
from tests.systems import lotka_risk


@pytest.mark.parametrize(("noise", "invariant"), [(0.45, True), (0.52, False)])
def test_rbc_sos_accepts_just_the_invariant_interval(noise, invariant):
    system = Benchmark(lambda x, d: [0.5 * x[0] + d[0]], None, [Uniform(-noise, noise)], safegym.Box([-1], [1]))
    assert rbc_sos(system, 2).accepts == invariant


def test_sbc_sos_lies_below_the_true_safety_everywhere_and_improves_with_the_degree():
    system = BENCHMARKS["LotkaVolterra"]
    low, high = sbc_sos(system, 2), sbc_sos(system, 4)
    states = system.safe_set.sample(np.random.default_rng(0), 20_000)
    assert (high.safety_bound(states) <= 1 - lotka_risk(states)).all() and high.objective < low.objective < 1


def test_a_wrong_solution_fails_the_dense_check(monkeypatch):
    solve = baselines._Program.solve
    monkeypatch.setattr(baselines._Program, "solve", lambda *arguments: 0.8 * solve(*arguments))
    with pytest.raises(UnsolvedError, match="dense samples"):
        sbc_sos(BENCHMARKS["Vincent"], 2)


def test_what_cannot_be_solved_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="not polynomial"):
        sbc_sos(BENCHMARKS["WhirlingPendulum"], 2)
    with pytest.raises(UnsolvedError, match="past the limit"):
        rbc_sos(BENCHMARKS["Lorenz7D"], 7)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(safegym.SafeGymError, match=r"\.\[sos\]"):
        rbc_sos(BENCHMARKS["Vincent"], 2)
