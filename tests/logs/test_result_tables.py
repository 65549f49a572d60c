"""Tables with a row for each episode, as evaluation tools write them."""

import json

import numpy as np
import pandas as pd
import pytest

import safegym
from tests.systems import at_most

RNG = np.random.default_rng(0)
TRIALS = pd.DataFrame({"trial": range(40), "force": RNG.normal(40, 8, 40).round(1)})
N_FAILED = int((TRIALS.force > 45).sum())


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("notes", ["slipped\nthen recovered", "fine"]),
        ("reward", ["tensor(1.5)", "tensor(2.5)"]),
        ("distance", [3.5, "3,1 m"]),
        ("seed", [1, "random"]),
        ("time", ["1m30s", "soon"]),
        ("timeout", [30, 60]),
        ("env", ["", "lab"]),
        ("events", [["a", "b"], []]),
    ],
)
def test_a_column_that_is_not_used_causes_no_refusal(name, cells, suffix, tmp_path):
    table = TRIALS.assign(**{name: cells * 20})
    path = tmp_path / f"trials.{suffix}"
    if suffix == "csv":
        table.to_csv(path, index=False)
    else:
        table.to_json(path, orient="records", lines=True)
    assert safegym.certify_data(path, unsafe="force > 45").n_failed == N_FAILED


def test_a_bad_cell_in_a_column_that_is_used_is_still_named(tmp_path):
    TRIALS.assign(distance=[3.5, "3 m"] * 20).to_csv(tmp_path / "trials.csv", index=False)
    with pytest.raises(ValueError, match="row 3, column 'distance'"):
        safegym.certify_data(tmp_path / "trials.csv", unsafe="distance > 3")


@pytest.mark.parametrize("order", ["seed", "episode"])
@pytest.mark.parametrize("more", [{}, {"length": 50}, {"done": True}], ids=str)
def test_episode_numbers_that_start_again_are_asked_about(order, more):
    table = TRIALS.assign(seed=TRIALS.trial // 10, episode=TRIALS.trial % 10, **more).drop(columns="trial")
    table = table.sort_values(order, kind="stable")
    with pytest.raises(ValueError, match="rows='episode'"):
        safegym.certify_data(table, unsafe="force > 45")
    assert safegym.certify_data(table, unsafe="force > 45", rows="episode").n_failed == N_FAILED


@pytest.mark.parametrize(
    "unsafe", ["status != 'Completed'", "records.status != 'Completed'", "len(infractions.red_light) > 0"]
)
def test_the_carla_leaderboards_results_are_read(unsafe, tmp_path):
    records = [
        {
            "route_id": f"route_{index}",
            "status": "Failed" if force > 45 else "Completed",
            "infractions": {"red_light": ["ran one"] * int(force > 45), "route_dev": []},
            "scores": {"score_route": force},
        }
        for index, force in enumerate(TRIALS.force)
    ]
    document = {"_checkpoint": {"global_record": {"status": "Failed"}, "progress": [40, 40], "records": records}}
    (tmp_path / "results.json").write_text(json.dumps(document | {"values": ["1.0"], "labels": ["score"]}))
    certificate = safegym.certify_data(tmp_path / "results.json", unsafe=unsafe)
    assert (certificate.n_failed, certificate.n_episodes) == (N_FAILED, 40)


@pytest.mark.parametrize("layout", ["per_task", "per_episode"])
def test_lerobots_eval_info_is_read(layout, tmp_path):
    successes = (TRIALS.force <= 45).tolist()
    records = [{"episode_ix": index, "success": success} for index, success in enumerate(successes)]
    if layout == "per_task":
        parts = successes[:15], successes[15:]
        records = [{"task_id": 0, "metrics": {"successes": part, "video_paths": ["a.mp4"]}} for part in parts]
    (tmp_path / "eval_info.json").write_text(json.dumps({layout: records, "overall": {"video_paths": []}}))
    success = "successes" if layout == "per_task" else "success"
    certificate = safegym.certify_data(tmp_path / "eval_info.json", success=success)
    assert (certificate.n_failed, certificate.n_episodes) == (N_FAILED, 40)


def test_each_file_of_a_monitor_ends_with_an_unknown_episode(tmp_path):
    for env in range(3):
        (tmp_path / f"{env}.monitor.csv").write_text('#{"t_start": 1.0, "env_id": "None"}\nr,l,t\n1,5,0.1\n0,9,0.2\n')
    certificate = safegym.certify_data(tmp_path, unsafe="episode_return < 1")
    assert (certificate.n_failed, certificate.n_episodes, certificate.n_unknown) == (3, 6, 3)


@pytest.mark.parametrize(("name", "groups"), [("driver", ["ann", "bob"]), ("task_id", [3, 4])])
def test_groups_that_fail_at_different_rates_are_named(name, groups):
    rng = np.random.default_rng(0)
    members = rng.integers(2, size=200)
    table = {name: np.array(groups)[members], "crashed": rng.random(200) < 0.05 + 0.5 * members}
    with pytest.warns(safegym.SafeGymWarning, match=f"column '{name}'.*{groups[1]}"):
        safegym.certify_data(table, unsafe="crashed", rows="episode")


@pytest.mark.filterwarnings("ignore")
def test_groups_that_fail_alike_and_a_column_of_outcomes_are_not_named():
    named = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        crashed = rng.random(100) < 0.2
        table = {"policy": rng.choice(list("abc"), 100), "crashed": crashed, "end": np.where(crashed, "hit", "goal")}
        named += bool(safegym.certify_data(table, unsafe="crashed", rows="episode", seed=0).doubts)
    assert at_most(named, 60, 0.002)


def test_a_flag_on_the_next_start_ends_the_episode_before():
    heights = np.random.default_rng(0).uniform(1.5, 6, (30, 1)) - 0.2 * np.arange(8)
    steps = np.tile(np.arange(8), 30)
    log = {"episode": np.repeat(range(30), 8), "height": heights.ravel(), "done": (steps == 0) & (np.arange(240) > 0)}
    certificate = safegym.certify_data(log, unsafe="height < 1", rows="after")
    assert certificate.n_failed == (heights.min(axis=1) < 1).sum() and certificate.n_unknown <= 1


def test_episodes_of_a_few_days_are_not_taken_for_one_trajectory():
    levels = np.repeat([40.0, 70.0, 20.0], 40)[:, None] + np.random.default_rng(0).normal(0, 1, (120, 10)).cumsum(1)
    log = {"episode": np.repeat(range(120), 10), "celsius": levels.ravel()}
    assert safegym.certify_data(log, unsafe="celsius > 99").n_episodes == 120


def test_an_unknown_ending_counts_against_a_band_as_a_failure_at_its_last_step():
    fails = np.random.default_rng(0).random(2000) < 0.4
    lengths = np.where(fails, 1, 4)
    is_last = np.isin(np.arange(lengths.sum()), np.cumsum(lengths) - 1)
    doomed = np.repeat(fails, lengths)
    places = np.where(doomed, 0.9, 0.1) + np.random.default_rng(1).uniform(0, 0.05, len(doomed))
    log = {
        "episode": np.repeat(range(2000), lengths),
        "x": places,
        "terminated": doomed,
        "truncated": is_last & ~doomed,
    }
    certificate = safegym.certify_data(log, safe_set=safegym.Box([0], [1]), rows="before", horizon=1, seed=0)
    bounds = certificate.safety_bound(places[:, None])
    assert all(bound <= 1 - doomed[bounds == bound].mean() for bound in np.unique(bounds))
