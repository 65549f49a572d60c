"""Logs of episodes, in every form that people keep them in."""

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import safegym
from safegym import certify_data
from safegym.logs.sources import _LEAST_FOR_CALIBRATED
from tests.systems import near, rest

SAFE, COUNT, LENGTH = safegym.Box([-1], [1]), 200, 15


class Walk(gym.Env):
    observation_space = gym.spaces.Box(-9.0, 9.0, (1,), np.float32)
    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.5, 0.5, 1).astype(np.float32)
        return self.x, {}

    def step(self, action):
        self.x = (self.x + self.np_random.normal(0, 0.2)).astype(np.float32)
        return self.x, 0.0, bool(abs(self.x[0]) > 1), False, {}


def make():
    return gym.wrappers.TimeLimit(Walk(), LENGTH)


@pytest.fixture(scope="module")
def table():
    env, rows = make(), []
    for episode in range(COUNT):
        x, over, time = env.reset(seed=episode)[0], False, 0
        while not over:
            after, _, terminated, truncated, _ = env.step(0)
            rows.append((episode, time, float(x[0]), float(after[0]), terminated, truncated))
            x, over, time = after, terminated or truncated, time + 1
    return pd.DataFrame(rows, columns=["episode", "time", "x", "next_x", "terminated", "truncated"])


def result(source, **options):
    certificate = certify_data(source, **{"safe_set": SAFE, "method": safegym.Episodes(), "seed": 0, **options})
    return certificate.n_episodes, certificate.n_failed, certificate.episode_safety, round(certificate.mean_bound, 3)


def d4rl(table):
    names = {"observations": ["x"], "next_observations": ["next_x"], "terminals": "terminated", "timeouts": "truncated"}
    return {name: table[columns].to_numpy() for name, columns in names.items()}


def as_hdf5(table, path):
    with h5py.File(path, "w") as file:
        file.update(d4rl(table))


def as_buffer(table):
    from stable_baselines3.common.buffers import ReplayBuffer

    buffer = ReplayBuffer(len(table) + 5, Walk.observation_space, Walk.action_space, device="cpu")
    for row in table.itertuples():
        info = {"TimeLimit.truncated": row.truncated and not row.terminated}
        buffer.add(np.array([row.x]), np.array([row.next_x]), np.zeros(1), 0, row.terminated or row.truncated, [info])
    return buffer


FILES = {
    "log.csv": lambda table, path: table.to_csv(path, index=False),
    "log.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "log.parquet": lambda table, path: table.to_parquet(path),
    "log.xlsx": lambda table, path: table.to_excel(path, index=False),
    "log.mat": lambda table, path: scipy.io.savemat(path, {name: table[name].to_numpy() for name in table}),
    "log.npz": lambda table, path: np.savez(path, **d4rl(table)),
    "log.hdf5": as_hdf5,
}
OBJECTS = {
    "mapping": d4rl,
    "buffer": as_buffer,
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "interleaved": lambda table: table.sort_values(["time", "episode"]).drop(columns="time"),
    "flags alone": lambda table: table.drop(columns=["episode", "time"]),
}


@pytest.mark.parametrize("name", FILES)
def test_every_file_format_gives_one_result(table, name, tmp_path):
    FILES[name](table, tmp_path / name)
    assert result(tmp_path / name) == result(table)


@pytest.mark.parametrize("name", OBJECTS)
def test_every_object_and_order_gives_one_result(table, name):
    assert result(OBJECTS[name](table)) == result(table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_minari_dataset_gives_that_result_too(table, tmp_path, monkeypatch):
    import minari
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    buffers = [
        EpisodeBuffer(
            observations=np.append(rows.x, rows.next_x.iloc[-1]).astype(np.float32)[:, None],
            actions=np.zeros((len(rows), 1), dtype=np.float32),
            rewards=[0.0] * len(rows),
            terminations=list(rows.terminated),
            truncations=list(rows.truncated),
        )
        for _, rows in table.groupby("episode")
    ]
    spaces = {"observation_space": Walk.observation_space, "action_space": Walk.action_space}
    dataset = minari.create_dataset_from_buffers("walk-v0", buffers, **spaces)
    assert result(dataset) == result(tmp_path / "walk-v0") == result(table)


@pytest.mark.slow
def test_a_log_agrees_with_a_live_run(table, tmp_path):
    options = {"safe_set": SAFE, "seed": 0}
    live = safegym.certify(make, rest, method=safegym.Episodes(episodes=1500), **options)
    episodes, failed, *_ = result(table)
    assert (episodes, failed) == (COUNT, table.terminated.sum()) and near(failed, COUNT, live.n_failed / 1500)
    for name in ("own.csv", "own.npz"):
        safegym.collect(make, rest, path=tmp_path / name, episodes=1500, **options)
        assert certify_data(tmp_path / name).n_failed == live.n_failed


def test_one_column_a_step_with_units_takes_episodes_by_default(table, tmp_path):
    series = table[["episode", "x", "terminated", "truncated"]].rename(columns={"episode": "lap"})
    lines = series.to_csv(index=False).splitlines()
    (tmp_path / "log.csv").write_text("\n".join([lines[0], "-,m,-,-", *lines[1:]]))
    certificate = certify_data(tmp_path / "log.csv", unsafe="terminated", episode_column="lap", seed=0)
    assert certificate.n_failed == table.terminated.sum()
    assert "m" in certificate.plot().get_xlabel().removeprefix("x")


def test_a_log_sorted_by_outcome_is_not_split_by_position(table):
    failed = table.groupby("episode").terminated.transform("max")
    ordered = pd.concat([table[failed], table[~failed]]).drop(columns=["episode", "time"])
    assert result(ordered) == result(table)


def test_an_episode_that_the_log_cut_off_counts_against_both_ends(table):
    safe = table[table.truncated & ~table.terminated].index[-1]
    whole, cut = (result(table.loc[:last])[2] for last in (safe, safe - 3))
    assert cut[0] < whole[0] and cut[1] == whole[1]


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_last_successor_from_an_autoreset_is_caught(table, shuffled):
    wrong = table.assign(next_x=np.roll(table.x, -1))
    with pytest.raises(ValueError, match="autoreset"):
        result(wrong.sample(frac=1, random_state=0) if shuffled else wrong)


def test_misreadings_are_refused(table, tmp_path):
    with pytest.raises(ValueError, match="own successor"):
        result(table, state_columns=["x"], next_columns=["X"])
    table.drop(columns="next_x").assign(gap=table.x.map("{:.2f} m".format)).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(ValueError, match="column 'gap' holds"):
        result(tmp_path / "log.csv")
    table.to_pickle(tmp_path / "log.csv")
    with pytest.raises(ValueError, match="pickle"):
        result(tmp_path / "log.csv")


def test_the_default_method_switches_where_calibrated_becomes_possible():
    assert safegym.Calibrated().least_states == _LEAST_FOR_CALIBRATED


def series(**columns):
    """200 episodes of ten rows."""
    rows = {"episode": np.repeat(np.arange(200), 10), "x": np.random.default_rng(0).uniform(-1, 1, 2000)}
    return pd.DataFrame(rows | columns)


@pytest.mark.parametrize(("column", "unsafe"), [("terminated", "terminated"), ("cost", "cost > 0")])
def test_a_failure_in_a_partly_blank_last_row_counts(column, unsafe):
    last = np.arange(2000) % 10 == 9
    log = series(reward=np.where(last, np.nan, 1.0), **{column: 1.0 * (np.arange(2000) % 20 == 19)})
    assert certify_data(log, unsafe=unsafe, seed=0).n_failed == 100


@pytest.mark.parametrize("beat", [1, 0.05])
def test_rows_that_a_regular_clock_shows_missing_are_refused(beat):
    log = series(time=beat * (np.arange(2000) % 10))
    assert result(log)[:2] == (200, 0)
    with pytest.raises(ValueError, match="missing rows"):
        result(log.drop(index=15))


def test_done_does_not_tell_whether_an_episode_was_truncated():
    with pytest.raises(ValueError, match="no column `truncated`"):
        certify_data(series(done=np.arange(2000) % 10 == 9), unsafe="truncated")


@pytest.mark.parametrize("other", [{"timeout": 30}, {"terminal": "T4"}])
def test_transitions_may_use_a_flags_name_for_something_else(other, tmp_path):
    x = np.random.default_rng(0).uniform(-1, 1, 300)
    pd.DataFrame({"x": x, "next_x": x / 2, **other}).to_csv(tmp_path / "log.csv", index=False)
    assert certify_data(tmp_path / "log.csv", safe_set=SAFE, method=safegym.Exact(0.5, 0.5, 0.9)).certified
