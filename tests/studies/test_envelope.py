"""`envelope` on a system whose risk is known for every parameter."""

import functools

import numpy as np
import pytest

import safegym
from scripts.known_risks import SLOPE_RANGES, Slope, largest_slope_volume, mean_slope_risk
from tests.systems import at_most

search = functools.partial(safegym.envelope, Slope, None, require=0.95, budget=8000)


@pytest.fixture(scope="module")
def found():
    return search(SLOPE_RANGES, seed=0)


@pytest.mark.long
def test_a_box_is_true_and_large_and_keeps_a_harmless_range():
    trials = [search(SLOPE_RANGES, confidence=0.8, seed=seed) for seed in range(7)]
    boxes = [one.ranges for one in trials if one.ranges]
    assert at_most(sum(mean_slope_risk(box) > 0.05 for box in boxes), len(trials), 0.2)
    assert np.median([one.volume for one in trials]) >= largest_slope_volume(0.05) / 2
    assert np.median([box["colour"] for box in boxes], axis=0).tolist() == [0, 1]
    assert all(one.steps <= 8000 for one in trials)


def test_the_sentence_the_file_and_the_certificate(found, tmp_path):
    assert all(words in str(found) for words in ("load from 0 to", "an average over", "riskiest tenth"))
    assert found.effects["colour"] < 0.05 and sum(found.effects.values()) == pytest.approx(1)
    found.save(tmp_path / "envelope.json")
    stored = safegym.load(tmp_path / "envelope.json")
    assert stored == found and "<img" in stored._repr_html_()
    wrapped = safegym.PACSafetyWrapper(safegym.Vary(Slope, stored.ranges), certificate=stored.certificate)
    assert wrapped.reset()[1]["pac_safety"]["certified"]
    with pytest.raises(ValueError, match="Vary with load"):
        safegym.PACSafetyWrapper(safegym.Vary(Slope, SLOPE_RANGES), certificate=stored.certificate)


@pytest.mark.filterwarnings("error")
def test_each_failure_of_the_search_recurs(found):
    for index in (0, 50, len(found.failures) - 1):
        assert "failure recurred" in str(safegym.replay(found, Slope, failure=index))


@pytest.mark.slow
def test_a_nominal_point_that_misses_stops_it_and_a_safe_whole_is_said():
    missed = search(SLOPE_RANGES, nominal={"load": 0.8}, seed=0)
    assert missed.ranges is missed.certificate is None and "itself MISSES" in str(missed) and missed.steps < 400
    whole = search({"load": (0, 0.2), "colour": (0, 1)}, seed=0)
    assert whole.ranges == whole.searched and "whole of the ranges" in str(whole)


@pytest.mark.long
def test_workers_and_a_resumed_folder_give_the_same_box(tmp_path, drawn):
    small = functools.partial(search, SLOPE_RANGES, require=0.8, budget=1500, seed=1)
    first = small(workers=2, run_dir=tmp_path)
    drawn.clear()
    assert first.ranges and small(run_dir=tmp_path).ranges == first.ranges and not drawn
    assert small().ranges == first.ranges


def test_a_budget_that_cannot_suffice_is_not_spent():
    found = search(SLOPE_RANGES, require=0.9999, seed=0)
    assert found.ranges is None and found.steps < 100 and "A box needs over 51,158 episodes" in str(found)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="1 to 12 names"):
        search({str(index): (0, 1) for index in range(13)})
    with pytest.raises(ValueError, match="none of its values"):
        search(SLOPE_RANGES, nominal={"load": 2})


@pytest.mark.slow
def test_the_command_writes_a_page_whose_line_replays_the_nearest_failure(cli, tmp_path):
    env = "scripts.known_risks:Slope"
    flags = "--vary=load=0:1", "--vary=wind=-1:1", "--require=0.8", "--budget=1500", "--seed=0"
    assert cli("envelope", env, *flags, "--out=box.json", "--report=box.html").status == 0
    assert f"safegym replay box.json {env}" in (tmp_path / "box.html").read_text()
    assert "recurred" in cli("replay", "box.json", env).out
    assert cli("audit", "box.json", env, "--episodes=100", "--seed=0").status == 0
    assert cli("envelope", env, *flags, "--nominal=load=1").status == 1
    assert "an average over load from 0 to 1" in cli("certify", env, flags[0], "--episodes=50").out
