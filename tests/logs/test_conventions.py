"""The same known episodes under every convention and format: true counts, unknowns around them, or a refusal."""

import itertools
import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io, stats

import safegym

COUNT, LIMIT, EDGE = 60, 25, 1.0
UNSAFE = "abs(x) > 1"


def known_episodes(seed):
    """Walks that terminate when they leave [-1, 1], as arrays of the start and the state after each step."""
    rng, episodes = np.random.default_rng(seed), []
    for _ in range(COUNT):
        walk = np.vstack([rng.uniform(-0.7, 0.7, (1, 2)), rng.normal(0, 0.1, (LIMIT, 2))]).cumsum(axis=0)
        walk[-1] = (walk[-2] + walk[-3]) / 2  # few conventions could tell a failure at the time limit from a time-out
        outside = np.flatnonzero(np.abs(walk[:, 0]) > EDGE)
        episodes.append(walk[: outside[0] + 1] if len(outside) else walk)
    return episodes


def failed(walk):
    return abs(walk[-1, 0]) > EDGE


def table_of(episodes, rows, marks):
    parts = []
    for label, walk in enumerate(episodes):
        states = {"before": walk[:-1], "after": walk[1:], "both": walk[:-1], "all": walk}[rows]
        part = pd.DataFrame({"x": states[:, 0], "y": states[:, 1]})
        if rows == "both":
            part["next_x"], part["next_y"] = walk[1:].T
        last = np.arange(len(part)) == len(part) - 1
        if "flags" in marks:
            part["terminated"], part["truncated"] = last & failed(walk), last & ~failed(walk)
        if "done" in marks:
            part["done"] = last
        if "label" in marks:
            part["episode"], part["step"] = label, np.arange(len(part))
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def in_pieces(table, path):
    path.mkdir()
    flag = next((name for name in ("done", "truncated") if name in table), None)
    starts = np.flatnonzero(table[flag]) + 1 if flag else np.flatnonzero(table["step"] == 0)
    cut = starts[len(starts) // 2]
    table[:cut].to_csv(path / "part-1.csv", index=False)
    table[cut:].to_csv(path / "part-2.csv", index=False)


def as_hdf5(table, path):
    with h5py.File(path, "w") as file:
        file.update({name: table[name].to_numpy() for name in table})


FORMATS = {
    "log.csv": lambda table, path: table.to_csv(path, index=False),
    "log.jsonl": lambda table, path: table.to_json(path, orient="records", lines=True),
    "log.parquet": lambda table, path: table.to_parquet(path),
    "log.npz": lambda table, path: np.savez(path, **{name: table[name].to_numpy() for name in table}),
    "log.mat": lambda table, path: io.savemat(path, {name: table[name].to_numpy() for name in table}),
    "log.h5": as_hdf5,
    "folder": in_pieces,
}
MARKS = ["flags", "done", "label", "label flags", "label done"]
CONVENTIONS = list(itertools.product(["before", "after", "both", "all"], MARKS))


def check_reading(log, episodes, **options):
    certificate, truth = safegym.certify_data(log, unsafe=UNSAFE, seed=0, **options), sum(map(failed, episodes))
    assert certificate.n_episodes + certificate.n_unknown == COUNT
    assert certificate.n_failed <= truth <= certificate.n_failed + certificate.n_unknown
    assert not certificate.n_unknown or "unknown" in str(certificate).splitlines()[0]
    return certificate


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "marks"), CONVENTIONS)
def test_every_reading_is_true_or_brackets_the_truth(rows, marks, tmp_path):
    for seed, (name, write) in enumerate(FORMATS.items()):
        episodes = known_episodes(seed)
        write(table_of(episodes, rows, marks), tmp_path / name)
        if (rows, marks) == ("before", "label"):  # nothing in it shows that the last states are missing
            assert "rows=" in str(safegym.certify_data(tmp_path / name, unsafe=UNSAFE, seed=0))
            check_reading(tmp_path / name, episodes, rows="before")
        elif rows == "before" and "done" in marks:
            with pytest.raises(ValueError, match="time_limit="):
                safegym.certify_data(tmp_path / name, unsafe=UNSAFE)
        elif check_reading(tmp_path / name, episodes).n_unknown > 2:
            assert rows == "before", name


@pytest.mark.parametrize("marks", ["flags", "label flags", "done"])
def test_the_options_that_are_offered_settle_the_unknown(marks):
    episodes = known_episodes(0)
    table = table_of(episodes, "before", marks)
    assert "endings=" in str(check_reading(table, episodes, time_limit=LIMIT))
    assert check_reading(table, episodes, endings="unsafe", time_limit=LIMIT).n_unknown == 0


@pytest.mark.parametrize("rows", ["after", "both", "all"])
def test_labelled_rows_may_come_in_any_order(rows):
    episodes = known_episodes(1)
    assert (
        check_reading(table_of(episodes, rows, "label flags").sample(frac=1, random_state=0), episodes).n_unknown == 0
    )


def test_padding_is_no_episode():
    episodes = known_episodes(2)
    table = table_of(episodes, "all", "flags")
    padded = table.loc[table.index.repeat(np.where(table["terminated"], 4, 1))]
    assert check_reading(padded, episodes).n_unknown == 0


@pytest.mark.parametrize("envs", [2, 5, 12])
def test_interleaved_envs_are_told_apart_or_refused(envs):
    episodes = known_episodes(3)
    parts = [table_of(episodes[env::envs], "all", "flags").assign(env=env) for env in range(envs)]
    table = pd.concat(parts).sort_index(kind="stable")
    assert check_reading(table, episodes).n_unknown == 0
    with pytest.raises(ValueError, match="interleaved"):
        safegym.certify_data(table.drop(columns="env"), unsafe=UNSAFE)


def test_pieces_of_one_long_run_are_refused():
    walk = np.random.default_rng(0).normal(0, 0.02, (3000, 2)).cumsum(axis=0)
    with pytest.raises(ValueError, match="cut into pieces"):
        safegym.certify_data({"x": walk[:, 0], "y": walk[:, 1], "episode": np.arange(3000) // 50}, unsafe=UNSAFE)


def test_a_group_for_each_episode_and_a_row_for_each_episode(tmp_path, cli):
    episodes = known_episodes(4)
    with h5py.File(tmp_path / "demos.hdf5", "w") as file:
        for index, walk in enumerate(episodes):
            file.create_group(f"data/demo_{index}").update({"x": walk[:, 0], "y": walk[:, 1]})
    assert check_reading(tmp_path / "demos.hdf5", episodes).n_unknown == 0
    lines = ["#" + json.dumps({"t_start": 0}), "r,l,t"]
    lines += [f"{-1.0 * failed(walk)},{len(walk) - 1},{time}" for time, walk in enumerate(episodes)]
    (tmp_path / "0.monitor.csv").write_text("\n".join(lines))
    certificate = safegym.certify_data(tmp_path / "0.monitor.csv", unsafe="episode_return < 0")
    truth = sum(map(failed, episodes))
    assert (certificate.n_failed, certificate.n_episodes) == (truth, COUNT)
    # The episode that was still running counts against each end.
    low, high = (stats.binomtest(COUNT - truth + safe, COUNT + 1).proportion_ci(0.99)[safe] for safe in (0, 1))
    assert np.diff(certificate.episode_safety)[0] < 1.1 * (high - low)
    assert f"{truth} failed" in cli("check", "--data", tmp_path / "demos.hdf5", "--unsafe", UNSAFE).out
