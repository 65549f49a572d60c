"""What a released safegym stored must open, whole, in every later one. Never rewrite a file in formats/."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym.certificates.audits import load_audit
from tests.project.released_systems import Layer, Plant, rest
from tests.systems import LOTKA

V1 = Path(__file__).parent / "formats/v1"
BOUNDS = json.loads((V1 / "bounds.json").read_text())  # states, and what the writer's safety_bound gave for them
V2 = V1.with_name("v2")
V2_BOUNDS = json.loads((V2 / "bounds.json").read_text())
RUNS = {
    "run-vector": {"env": LOTKA, "method": safegym.SBC(alpha1=0.1, delta1=0.1, split=0.5, tau=0.2)},
    "run-reset": {
        "env": lambda: safegym.ActionNoise(gym.make(LOTKA), 0.1),
        "method": safegym.Exact(0.3, 0.5, 0.99, n_states=200),
    },
    "run-visited": {
        "env": lambda: gym.make(LOTKA, max_episode_steps=5),
        "method": safegym.Exact(0.2, 0.5, 0.9, n_states=12),
        "states": "visited",
    },
}


@pytest.mark.parametrize("name", BOUNDS)
def test_a_certificate_opens_whole_and_gives_its_bounds(name, tmp_path, cli):
    certificate = safegym.load(V1 / name)
    assert certificate.safety_bound(BOUNDS[name]["states"]) == pytest.approx(BOUNDS[name]["bounds"], abs=1e-9)
    certificate.save(tmp_path / "again.json")
    stored, again = (json.loads(path.read_text()) for path in (V1 / name, tmp_path / "again.json"))
    assert {key for key in stored if stored[key] != again[key]} <= {"version", "sha256"}
    assert cli("report", V1 / name, "--out", "page.html").status == 0


def test_every_kind_of_bound_and_set_has_a_fixture():
    stored = [json.loads((V1 / name).read_text()) for name in BOUNDS]
    kinds = {data["bound"].get("scorer", data["bound"])["kind"] for data in stored}
    assert kinds == {"constant", "barrier", "margin", "exit", "forest", "none"}
    assert {data["safe_set"]["kind"] for data in stored} == {"box", "ellipsoid", "not_terminated"}
    with pytest.raises(ValueError, match="Pass the same Region again"):
        safegym.load(V1 / "region.json").safety_bound([0, 0])


@pytest.mark.parametrize("name", ["barrier.json", "pid.json", "follower.json"])
def test_a_certificate_still_fits_its_env_and_policy(name):
    certificate = safegym.load(V1 / name)
    env = safegym.PACSafetyWrapper(gym.make(certificate.provenance["env"]["id"]), certificate=certificate)
    assert env.reset(seed=0)[1]["pac_safety"]["certified"]


def test_an_audit_opens():
    audit = load_audit(V1 / "audit.json", safegym.load(V1 / "barrier.json"))
    assert audit.passed
    assert audit.states.shape == (20, 2)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_folder_resumes_without_drawing_again(name, tmp_path, drawn):
    resumed = safegym.certify(**RUNS[name], run_dir=shutil.copytree(V1 / name, tmp_path / name))
    stored = safegym.load(V1 / f"{name}.json")
    assert (resumed.seed, resumed.details["exits"]) == (stored.seed, stored.details["exits"])
    assert not drawn
    assert resumed.mean_bound == pytest.approx(stored.mean_bound)
    assert np.array_equal(resumed.sample_states, stored.sample_states)


@pytest.mark.parametrize("name", ["samples.csv", "samples.npz"])
def test_a_sample_file_opens_whole(name):
    certificate = safegym.certify_data(V1 / name, method=safegym.Exact(0.2, 0.5, 0.9), seed=0)
    stored = safegym.load(V1 / "from-samples.json")
    assert (certificate.n_states, certificate.n_draws, certificate.horizon) == (40, 3, 2)
    assert {name: certificate.details[name] for name in stored.details} == stored.details
    assert np.array_equal(certificate.sample_states, stored.sample_states)


def test_certificates_of_a_users_own_env_still_pair():
    plant, hopper = (safegym.load(V1 / f"own-{name}.json") for name in ("plant", "hopper"))
    assert safegym.PACSafetyWrapper(Plant(), Layer(), certificate=plant).reset()[1]["pac_safety"]["certified"]
    assert safegym.PACSafetyWrapper(gym.make("Hopper-v5", max_episode_steps=5), rest, certificate=hopper).certificate
    for env, policy in ((Plant(wind=1.0), Layer()), (Plant(), Layer(scale=0.2))):
        with pytest.raises(ValueError, match="was made for"):
            safegym.PACSafetyWrapper(env, policy, certificate=plant)


@pytest.mark.parametrize("name", ["run-fitting", "run-calibrating"])
def test_a_half_done_run_folder_resumes_and_its_samples_are_used(name, tmp_path, drawn):
    stored = {file.stem for file in (V1 / name).glob("*.npz")}
    method, folder = safegym.Calibrated(0.8, 0.99, budget=1600), shutil.copytree(V1 / name, tmp_path / name)
    certificate = safegym.certify(RUNS["run-reset"]["env"], method=method, run_dir=folder)
    assert drawn and not stored & {f"{chunk.stage}-{chunk.index}" for chunk in drawn}
    assert certificate.steps - sum(chunk.n_states * chunk.n_draws for chunk in drawn) > 128


@pytest.mark.parametrize("name", V2_BOUNDS)
def test_a_certificate_of_version_2_opens_whole(name):
    certificate = safegym.load(V2 / name)
    assert certificate.safety_bound(V2_BOUNDS[name]["states"]) == pytest.approx(V2_BOUNDS[name]["bounds"], abs=1e-9)
    assert json.loads((V2 / name).read_text())["details"] == json.loads(json.dumps(certificate.to_dict()["details"]))


def test_the_other_files_of_version_2_open(tmp_path, drawn):
    stored = safegym.load(V2 / "episodes.json")
    assert load_audit(V2 / "audit.json", stored).passed
    folder = shutil.copytree(V2 / "run-episodes", tmp_path / "run")
    resumed = safegym.certify(LOTKA, unsafe="norm(state) > 0.8", method=safegym.Episodes(episodes=80), run_dir=folder)
    assert not drawn and resumed.episode_safety == pytest.approx(stored.episode_safety)
    for name in ("episodes.csv", "episodes.npz"):
        assert safegym.certify_data(V2 / name).n_episodes == 4


@pytest.mark.slow
def test_a_folder_of_an_older_risk_model_keeps_its_examples_and_its_calibration(tmp_path, drawn):
    folder = shutil.copytree(V2 / "run-calibrated", tmp_path / "run")
    resumed = safegym.certify(LOTKA, method=safegym.Calibrated(0.8, 0.99, budget=20_000), run_dir=folder)
    assert not drawn and (resumed.steps, resumed.n_states) == (19_960, 208)


V3 = V1.with_name("v3")
KINDS = {"far": "norm(state) > 0.8", "stuck": "held(abs(state[0]) > 0.6, 2)"}


@pytest.mark.parametrize("name", ["episodes.json", "choice.json", "envelope.json"])
def test_a_file_of_version_3_or_of_the_first_studies_opens_whole(name, tmp_path, cli):
    result = safegym.load(V3 / name)
    result.save(tmp_path / "again.json")
    stored, again = (json.loads(path.read_text()) for path in (V3 / name, tmp_path / "again.json"))
    assert {key for key in stored if stored[key] != again[key]} <= {"version", "sha256"}
    assert cli("report", V3 / name, "--out", "page.html").status == 0


def test_the_other_files_of_version_3_open(tmp_path, drawn):
    stored, bounds = safegym.load(V3 / "episodes.json"), json.loads((V3 / "bounds.json").read_text())
    assert stored.safety_bound(bounds["states"]) == pytest.approx(bounds["bounds"], abs=1e-9)
    assert stored.warning and list(stored.kinds) == list(KINDS) and load_audit(V3 / "audit.json", stored).passed
    folder = shutil.copytree(V3 / "run-episodes", tmp_path / "run")
    resumed = safegym.certify(LOTKA, unsafe=KINDS, method=safegym.Episodes(episodes=20), run_dir=folder)
    assert not drawn and resumed.n_failed == bounds["failed in the run"]
    for name in ("episodes.csv", "episodes.npz"):
        assert safegym.certify_data(V3 / name).n_episodes == 4
    assert safegym.load(V3 / "envelope.json").ranges and safegym.load(V3 / "choice.json").best == "1"


V4 = V1.with_name("v4")
V4_RESULTS = ["episodes", "memory", "choice", "envelope", "safe-starts", "repair"]
MEASURES = {"far": safegym.Measure("highest(norm(state))", 0, 9)}


@pytest.mark.parametrize("name", V4_RESULTS)
def test_a_file_with_measures_memory_or_a_new_study_opens_whole(name, tmp_path, cli):
    safegym.load(V4 / f"{name}.json").save(tmp_path / "again.json")
    stored, again = (json.loads(path.read_text()) for path in (V4 / f"{name}.json", tmp_path / "again.json"))
    assert {key for key in stored if stored[key] != again[key]} <= {"version", "sha256"}
    assert cli("report", V4 / f"{name}.json", "--out", "page.html").status == 0


def test_the_files_of_version_4_give_what_they_gave_their_writer():
    given = json.loads((V4 / "given.json").read_text())
    episodes, memory, starts, repair = (
        safegym.load(V4 / f"{name}.json") for name in ("episodes", "memory", "safe-starts", "repair")
    )
    assert episodes.measures["far"].values == pytest.approx(given["values"])
    assert memory.safety_bound([[25.0], [45.0]], memory=[0.0]) == pytest.approx(given["bounds"])
    assert starts.contains(given["states"]).tolist() == given["contained"]
    policy = repair.apply(gym.make(LOTKA).unwrapped.default_policy)
    assert policy.predict(np.array(given["states"]))[0] == pytest.approx(np.array(given["actions"]), abs=1e-6)


def test_the_other_files_of_version_4_open(tmp_path, drawn):
    stored = safegym.load(V4 / "episodes.json")
    assert load_audit(V4 / "audit.json", stored).passed
    folder = shutil.copytree(V4 / "run-episodes", tmp_path / "run")
    resumed = safegym.certify(short_lotka, measures=MEASURES, method=safegym.Episodes(episodes=20), run_dir=folder)
    assert not drawn and resumed.measures == stored.measures
    for name in ("episodes.csv", "episodes.npz"):
        assert safegym.certify_data(V4 / name).measures["far"].values.shape == (4,)


def short_lotka():
    return gym.make(LOTKA, max_episode_steps=10)
