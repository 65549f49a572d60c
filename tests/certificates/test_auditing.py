import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym.certificates.audits import load_audit
from tests.systems import FEW, LOTKA, Coin, lotka_risk


def test_an_audit_measures_the_true_safety(lotka):
    audit = safegym.audit(lotka, LOTKA, seed=1)
    assert audit.passed and audit.steps == 100_000 and audit.difference is None
    assert np.abs(audit.measured - 1 + lotka_risk(audit.states)).max() < 5 * 0.5 / 200**0.5
    assert (audit.bounds == lotka.safety_bound(audit.states)).all()


def test_it_draws_fresh_states_even_from_the_certificates_seed(lotka):
    assert not np.isin(safegym.audit(lotka, LOTKA, seed=lotka.seed).states, lotka.sample_states).any()


def test_it_refutes_a_certificate_on_changed_dynamics(lotka):
    with pytest.warns(safegym.SafeGymWarning, match="noise_scale"):
        audit = safegym.audit(lotka, gym.make(LOTKA, noise_scale=3), seed=1)
    assert not audit.passed and audit.contradicted_share > 0.1
    assert "FAILED" in str(audit) and "measured" in str(audit)


def test_a_saved_audit_belongs_to_one_certificate(lotka, tmp_path):
    audit = safegym.audit(lotka, LOTKA, n_states=20, seed=1)
    audit.save(tmp_path / "a.json")
    assert str(load_audit(tmp_path / "a.json", lotka)) == str(audit)
    with pytest.raises(ValueError, match="another certificate"):
        load_audit(tmp_path / "a.json", safegym.certify(LOTKA, method=FEW))


def test_a_states_function_must_be_given_again():
    def low(rng, count):
        return rng.uniform(0, 0.1, count)

    certificate = safegym.certify(Coin(0), states=low, method=FEW)
    with pytest.raises(ValueError, match="pass states="):
        safegym.audit(certificate, Coin(0))
    assert safegym.audit(certificate, Coin(0), states=low, n_states=20, n_draws=2).states.max() < 0.1
