import copy
import dataclasses
import json
import os
import pickle

import numpy as np
import pytest

import safegym
from safegym.storage.documents import read_document, write_document
from tests.systems import FEW, LOOSE, LOTKA, VINCENT, Coin, coins, global_random_state

METHODS = [safegym.RBC1(0.3, 0.3), safegym.RBC2(0.05, 0.2), safegym.SBC(0.05, tau=0.2), FEW, LOOSE]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.title)
@pytest.mark.parametrize("env", [VINCENT, LOTKA])
def test_a_seed_fixes_the_certificate_and_a_file_keeps_it_whole(env, method, tmp_path):
    before = global_random_state()
    certificate = safegym.certify(env, method=method, seed=5)
    assert global_random_state() == before
    assert certificate == safegym.certify(env, method=method, seed=5) != safegym.certify(env, method=method, seed=6)
    certificate.save(tmp_path / "c.json")
    loaded, states = safegym.load(tmp_path / "c.json"), np.random.default_rng(0).uniform(-1, 1, (300, 2))
    assert loaded == certificate == pickle.loads(pickle.dumps(certificate))
    assert str(loaded) == str(certificate)
    assert (loaded.safety_bound(states) == certificate.safety_bound(states)).all()
    assert os.listdir(tmp_path) == ["c.json"]


def test_a_fresh_seed_is_recorded():
    first = safegym.certify(Coin, method=FEW)
    assert first.seed != safegym.certify(Coin, method=FEW).seed
    assert first == safegym.certify(Coin, method=FEW, seed=first.seed)


def test_the_bound_takes_one_state_or_many_and_is_zero_outside(lotka):
    bounds = lotka.safety_bound([[0, 0], [2, 0], [np.nan, 0], [-0.7, -0.7]])
    assert bounds[0] > 0.8 > bounds[3] >= 0 == bounds[1] == bounds[2]
    assert type(lotka.safety_bound([0, 0])) is float
    assert lotka.safety_bound(np.empty((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match="dimension 2"):
        lotka.safety_bound([0, 0, 0])


def test_a_refusal_has_no_bound_and_shows_the_exits():
    refusal = safegym.certify(LOTKA, method=safegym.RBC1(), seed=0)
    assert not refusal.certified and refusal.safety_bound([0, 0]) == refusal.mean_bound == 0
    assert f"{refusal.details['exits']:,} of 15,053 draws left the safe set, for example from (" in str(refusal)
    assert refusal.safe_set.contains(refusal.counterexamples).all()


def test_it_cannot_be_changed(lotka):
    with pytest.raises(dataclasses.FrozenInstanceError):
        lotka.certified = False
    with pytest.raises(TypeError):
        lotka.provenance["env"]["id"] = "other"
    with pytest.raises(ValueError, match="read-only"):
        lotka.counterexamples[0] = 0
    assert copy.deepcopy(lotka) == lotka


def test_the_summary_rounds_down_and_owns_up_to_a_vacuous_bound(lotka):
    assert "94.99% of states" in str(lotka) and "Mean bound: 0." in str(lotka) and "Least safe states" in str(lotka)
    assert "vacuous" in str(safegym.certify(coins(risk=1), method=LOOSE, seed=0))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"horizon": 1', '"horizon": 9'), "edited"),
        (lambda text: text.replace('"version": 4', '"version": 5'), "newer format version 5"),
        (lambda text: text.replace('"version": 4', '"version": "4"'), "edited"),
        (lambda text: text.replace('"horizon": 1', '"horizon": NaN'), "not JSON"),
        (lambda text: "[1, 2]", "not a safegym-certificate"),
        (lambda text: "[" * 100_000, "not JSON"),
    ],
)
def test_a_damaged_file_is_refused(lotka, tmp_path, damage, message):
    file = tmp_path / "c.json"
    lotka.save(file)
    file.write_text(damage(file.read_text()))
    with pytest.raises(safegym.SafeGymError, match=message):
        safegym.load(file)


def test_a_reformatted_file_opens_and_an_incomplete_one_does_not(lotka, tmp_path):
    file = tmp_path / "c.json"
    lotka.save(file)
    file.write_text(json.dumps(json.loads(file.read_text()), indent=4, sort_keys=True), encoding="utf-16")
    assert safegym.load(file) == lotka
    write_document(file, "safegym-certificate", 4, read_document(file, "safegym-certificate", 4) | {"bound": {}})
    with pytest.raises(ValueError, match="not a whole certificate"):
        safegym.load(file)


def test_a_failed_save_keeps_the_old_file(lotka, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "c.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(safegym.SafeGymError, match="No space"):
        lotka.save(tmp_path / "c.json")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_stored_region_needs_its_own_function_again(tmp_path):
    def region(size):
        return safegym.Region(lambda states: size - np.abs(states).sum(axis=-1), ([-1, -1], [1, 1]))

    certificate = safegym.certify(LOTKA, safe_set=region(1), method=LOOSE, seed=0)
    certificate.save(tmp_path / "c.json")
    assert str(safegym.load(tmp_path / "c.json")) == str(certificate)
    with pytest.raises(ValueError, match="safe_set=region"):
        safegym.load(tmp_path / "c.json").safety_bound([0, 0])
    with pytest.raises(ValueError, match="is for the safe set"):
        safegym.load(tmp_path / "c.json", safe_set=region(0.9))
    assert safegym.load(tmp_path / "c.json", safe_set=region(1)).safety_bound([0, 0]) == certificate.safety_bound(
        [0, 0]
    )
