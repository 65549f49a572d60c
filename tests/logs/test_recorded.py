import csv
import io

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym import Exact, certify_data
from tests.systems import LOOSE, LOTKA, VINCENT, Coin, at_most, lotka_risk

BALL = safegym.Ball([0, 0], 1)
MODEST = Exact(0.5, 0.5, 0.9)
HEADER = ["x", "y", "next_x", "next_y"]


def transitions(count, seed=0):
    rng = np.random.default_rng(seed)
    states = BALL.sample(rng, count)
    return np.hstack([states, 0.9 * states + rng.uniform(-0.2, 0.2, states.shape)]).round(6)


def text_of(rows, header=HEADER, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows([header, *np.asarray(rows, dtype=object)])
    return text.getvalue()


@pytest.fixture
def certify(tmp_path):
    def run(content, **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return certify_data(tmp_path / "log.csv", **{"safe_set": BALL, "method": MODEST, "seed": 0, **options})

    return run


def essence(certificate):
    return certificate.state_fraction, certificate.n_states, certificate.sample_states.tolist()


ROWS = transitions(200)
CLEAN = text_of(ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(content, id=name)
        for name, content in {
            "mark": CLEAN.encode("utf-8-sig"),
            "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
            "utf-16 unmarked": CLEAN.encode("utf-16-be"),
            "decimal commas": GERMAN,
            "sep line": "sep=;\n" + GERMAN,
            "title": ("Prüfstand 3, März\n\n" + CLEAN).encode("cp1252"),
            "blank rows": CLEAN.replace("\n", "\n\n,,,\n", 5),
            "case": text_of(ROWS, ["X", " Y", "Next X", "Y-NEXT"]),
            "windows": CLEAN.replace("\n", "\r\n"),
            "old mac": CLEAN.replace("\n", "\r"),
            "quoted": text_of(ROWS, quoting=csv.QUOTE_ALL),
            "extra columns": text_of([[i, *row, "ok"] for i, row in enumerate(ROWS)], ["", *HEADER, "note"]),
        }.items()
    ],
)
def test_csv_as_people_save_it_gives_the_same_result(certify, content):
    assert essence(certify(content)) == essence(certify(CLEAN))


@pytest.mark.parametrize("cell", ["", "n/a", "1_0", "0.1.2", "nan"])
def test_a_bad_cell_is_named_by_row_and_column(certify, cell):
    rows = ROWS.astype(object)
    rows[7, 1] = cell
    with pytest.raises(ValueError, match="row 11, column 'y'"):
        certify("Title\n\n" + text_of(rows))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no header"),
        ("x,y,next_x,next_y\n", "no transitions"),
        (CLEAN.split("\n", 1)[1], "no header"),
        (CLEAN.replace(".", ","), "semicolons"),
        (CLEAN + "0.1,0.2\n", "row 202, column 'next_x' is empty"),
        (CLEAN.replace("next_y", "next_z"), "no twin"),
        (text_of(ROWS[:, [0, 2]], ["x", "next_x"]), "dimension"),
        (text_of(ROWS + 5), "No logged state is inside"),
        (b"PK\x03\x04 cut off", "damaged"),
    ],
    ids=range(9),
)
def test_a_bad_file_names_its_cause(certify, content, message):
    with pytest.raises(ValueError, match=message):
        certify(content)


def test_no_row_is_dropped_silently(certify):
    rows = ROWS.copy()
    rows[:3, 0], rows[3:5, 2] = 7, np.nan
    certificate = certify(text_of(rows))
    assert certificate.n_states == 197 and certificate.details["exits"] == (~BALL.contains(rows[3:, 2:])).sum()
    for words in ("3 of 200 rows start outside", "2 next states are NaN", "logged states", "your word"):
        assert words in str(certificate)


def test_columns_can_be_named(certify):
    named = certify(text_of(ROWS, list("abcd")), state_columns=["a", "b"], next_columns=["c", "d"])
    assert essence(named) == essence(certify(CLEAN))


@pytest.mark.parametrize(
    "method", [safegym.RBC1(), safegym.RBC2(), safegym.SBC(), Exact(), safegym.Calibrated()], ids=repr
)
def test_too_few_rows_say_what_they_support(certify, method):
    with pytest.raises(ValueError, match="Too few rows.*file has 200 with 1.*Exact supports"):
        certify(CLEAN, method=method)


def trajectories(episodes, length):
    rng, rows = np.random.default_rng(0), []
    for episode, state in enumerate(safegym.Ball([0, 0], 0.5).sample(rng, episodes)):
        for _ in range(length):
            rows.append([*state, *(state := 0.9 * state + rng.uniform(-0.05, 0.05, 2)), episode])
    return np.array(rows)


def test_dependent_rows_are_refused(certify):
    steps = trajectories(30, 40)[:, :4]
    for rows, message in (
        (steps, "Consecutive"),
        (steps.round(3), "Consecutive"),
        (np.random.default_rng(0).permutation(steps), "shuffled or interleaved"),
        (steps[::2], "correlated"),
        (np.vstack([ROWS, ROWS[:150]]), "states differ"),
    ):
        with pytest.raises(ValueError, match=message):
            certify(text_of(rows))
    with pytest.raises(ValueError, match="Consecutive"):
        certify(text_of(steps), independent=True)


@pytest.mark.parametrize("decimals", [1, 2, 6])
def test_independent_rows_are_not_refused_however_coarse(certify, decimals):
    for seed in range(5):
        rows = transitions(2000, seed).round(decimals)
        assert certify(text_of(rows)).n_states == BALL.contains(rows[:, :2]).sum()


def test_an_episode_column_gives_one_step_of_each(certify):
    certificate = certify(text_of(trajectories(30, 40), [*HEADER, "Episode"]))
    assert certificate.n_states == 30 and "each of 30 episodes" in str(certificate)


@pytest.mark.slow
def test_steps_picked_from_episodes_that_end_at_an_exit_give_no_false_certificates(tmp_path):
    false = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        episodes = np.repeat(np.arange(20), np.minimum(rng.geometric(0.31, 20), 200))
        states, last = rng.random(len(episodes)), np.diff(episodes, append=-1) != 0
        np.savez(tmp_path / "log.npz", states=states, next_states=states + 5 * last, episode=episodes)
        method = Exact(0.05, 0.7, 0.8)
        false += certify_data(tmp_path / "log.npz", safe_set=Coin.safe_set, method=method, seed=seed).certified
    assert at_most(false, 150, 0.2)


@pytest.mark.parametrize(
    "method",
    [safegym.RBC1(0.3, 0.3), safegym.RBC2(0.05, 0.1), safegym.SBC(0.05, tau=0.1), Exact(), LOOSE],
    ids=lambda method: method.title,
)
def test_collected_files_of_both_formats_serve_every_method(method, tmp_path):
    results = []
    for name in ("log.csv", "log.npz"):
        safegym.collect(VINCENT, path=tmp_path / name, n_states=800, n_draws=14, seed=0)
        results.append(certify_data(tmp_path / name, method=method, seed=0))
    assert essence(results[0]) == essence(results[1])
    assert results[0].certified and results[0].steps == 0 and results[0].mean_bound >= 0.7


@pytest.mark.slow
def test_a_certificate_from_data_agrees_with_the_truth_and_fits_the_wrapper(tmp_path):
    safegym.collect(LOTKA, path=tmp_path / "log.npz", n_states=1500, n_draws=60, seed=0)
    certificate = certify_data(tmp_path / "log.npz", method=safegym.Calibrated(0.9, 0.999), seed=0)
    states = BALL.sample(np.random.default_rng(0), 5000)
    assert np.mean(certificate.safety_bound(states) > 1 - lotka_risk(states)) < 0.1 and certificate.mean_bound > 0.75
    info = safegym.PACSafetyWrapper(gym.make(LOTKA), certificate=certificate).reset(options={"state": [0, 0]})[1]
    assert info["pac_safety"]["bound"] == pytest.approx(certificate.safety_bound([0, 0]))


def test_a_file_keeps_its_horizon_and_its_names_stay_text(tmp_path):
    class Named(Coin):
        state_names = ('=HYPERLINK("a", "b")',)

    file = tmp_path / "log.csv"
    safegym.collect(Named(0.1), path=file, n_states=50, horizon=3, seed=0)
    assert not any(cell.startswith("=") for row in csv.reader(file.read_text().splitlines()) for cell in row)
    certificate = certify_data(file, method=MODEST)
    assert certificate.horizon == 3 and certificate.state_names == Named.state_names
    with pytest.raises(ValueError, match="another safe set"):
        certify_data(file, safe_set=safegym.Box([0], [9]))
    file.write_text(file.read_text().replace("version=4", "version=5"))
    with pytest.raises(ValueError, match="newer format"):
        certify_data(file)


def test_an_npz_with_a_pickle_is_refused(tmp_path):
    np.savez(tmp_path / "log.npz", states=np.array([{}, {}]), next_states=np.zeros(2))
    with pytest.raises(ValueError, match="pickled"):
        certify_data(tmp_path / "log.npz", safe_set=BALL)


@pytest.mark.parametrize("rows", [np.repeat(ROWS, 3, axis=0), np.tile(ROWS, (20, 1))])
def test_copies_of_rows_do_not_pass_for_draws(certify, rows):
    with pytest.raises(ValueError, match="Every row stands"):
        certify(text_of(rows))


def test_episodes_whose_last_state_an_autoreset_replaced_are_refused(certify):
    chained = np.column_stack([ROWS[:-1, :2], ROWS[1:, :2], np.arange(199) // 4])
    with pytest.raises(ValueError, match="autoreset"):
        certify(text_of(chained, [*HEADER, "episode"]))
