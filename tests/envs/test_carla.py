"""The real CARLA client against the stand-in server. Nothing here is a figure of CARLA's."""

import contextlib
import functools
import importlib.metadata
import signal
import socket
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import safegym
from tests import carla_stand_in
from tests.systems import FEW, ROOT, python, wait_until

pytestmark = pytest.mark.skipif(sys.version_info >= (3, 13) or sys.platform == "darwin", reason="no carla wheel")
SPEED, FOLLOWING = "safegym/CarlaSpeedMaintenance-v0", "safegym/CarlaCarFollowing-v0"
QUICK = ["--state-fraction=0.7", "--confidence=0.9"]


@pytest.fixture
def serve():
    """Starts stand-ins, and gives their ports."""
    with contextlib.ExitStack() as cleanup:

        def start(*options):
            command = [
                sys.executable,
                carla_stand_in.__file__,
                "--client",
                importlib.metadata.version("carla"),
                *options,
            ]
            process = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
            cleanup.callback(process.kill)
            return int(process.stdout.readline())

        yield start


def maker(env_id, port, timeout=10):
    return functools.partial(gym.make, env_id, host="127.0.0.1", port=port, timeout=timeout)


def calls(port, name):
    return carla_stand_in.status(port)["calls"].get(name, 0)


def is_as_found(port):
    status = carla_stand_in.status(port)
    return status["cars"] == 0 and status["settings"][:3] == carla_stand_in.DEFAULT_SETTINGS[:3]


def test_the_stand_in_has_the_awkward_habits():
    coasting, new = (carla_stand_in.Car([], [0, 0, 0], speed=25.0) for _ in range(2))
    coasting.control = [0.75, 0, 0, False, False, False, 0]
    new.control, new.speed = [1.0, 0, 0, False, False, True, 1], 0.0
    for _ in range(9):
        coasting.advance(0.05, None)
        new.advance(0.05, None)
    assert coasting.speed < 20 and new.speed == 0


@pytest.mark.parametrize(("env_id", "states"), [(SPEED, [[21], [59], [40]]), (FOLLOWING, [[14, -15], [5.5, 19]])])
def test_resets_reach_their_states_with_the_same_cars(serve, env_id, states):
    port = serve()
    with maker(env_id, port)() as env:
        for state in states:
            observation, _ = env.reset(options={"state": state})
            assert (np.abs(observation - state) <= env.unwrapped.state_tolerance).all()
            assert env.step(np.ones(1, dtype=np.float32))[0][-1] > observation[-1]  # no sag, and no start delay
        assert carla_stand_in.status(port)["settings"][:3] == [True, True, [True, 0.05]]
        assert calls(port, "spawn_actor") == len(states[0])
    assert is_as_found(port)


def test_two_servers_get_a_worker_each_and_none_is_shared(serve):
    ports = serve(), serve()
    method = safegym.Exact(0.5, 0.5, 0.9, n_states=200)
    certificate = safegym.certify([maker(SPEED, port) for port in ports], method=method, seed=0)
    assert certificate.certified and all(calls(port, "tick_cue") > 700 and is_as_found(port) for port in ports)
    with pytest.raises(ValueError, match="cannot share"):
        safegym.certify(maker(SPEED, ports[0]), method=FEW, workers=2)
    with maker(SPEED, ports[0])() as first, pytest.raises(safegym.SafeGymError, match="Another env is using"):
        first.reset()
        maker(FOLLOWING, ports[0])().reset()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fault=hangs", "--after=1500"], "No usable answer"),
        (["--fault=dies", "--after=1500"], "No usable answer"),
        (["--version=0.9.14"], "has 0.9.14"),
        (["--fault=blocked"], "blocked"),
        (["--fault=jitter"], "after 3 attempts"),
    ],
    ids=lambda value: value[0],
)
def test_a_faulty_server_gives_a_plain_error_and_no_certificate(serve, tmp_path, options, message):
    port = serve(*options)
    command = [sys.executable, "-m", "safegym", "certify", FOLLOWING, f"--server=127.0.0.1:{port}", "--out=c.json"]
    result = subprocess.run([*command, "--env-arg=timeout=2"], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert result.returncode == 2 and message in result.stderr and "Traceback" not in result.stderr
    assert not list(tmp_path.iterdir())
    if len(options) == 1:
        assert is_as_found(port) and (calls(port, "get_episode_info") == 0) == ("version" in options[0])


def test_no_server_gives_a_plain_error():
    with socket.socket() as reserved, pytest.raises(safegym.SafeGymError, match="Check that it is running"):
        reserved.bind(("127.0.0.1", 0))
        safegym.certify(maker(SPEED, reserved.getsockname()[1], timeout=0.5))


def test_an_error_or_ctrl_c_leaves_the_server_as_it_was_found(serve):
    port = serve()
    with pytest.raises(safegym.SafeGymError, match="ZeroDivisionError"):
        safegym.certify(maker(SPEED, port), lambda observation: 1 // 0, method=FEW)
    assert is_as_found(port)
    before = calls(port, "tick_cue")
    with subprocess.Popen([sys.executable, "-m", "safegym", "certify", SPEED, f"--server=127.0.0.1:{port}"]) as process:
        try:
            wait_until(lambda: calls(port, "tick_cue") > before + 300)
            process.send_signal(signal.SIGINT)
            assert process.wait(10) == 130
        finally:
            process.kill()
    assert is_as_found(port)


@pytest.mark.parametrize(
    ("script", "options", "picture"),
    [
        ("speed_maintenance", [*QUICK, "--safety=0.7", "--rollouts=5", "--steps=10"], "SpeedMaintenance-carla.png"),
        ("car_following", [*QUICK, "--budget=300", "--steps=3"], "CarFollowing-carla.gif"),
        ("train_follower", ["--timesteps=1"], "follower.json"),
    ],
)
def test_the_scripts_run_on_a_server(serve, tmp_path, script, options, picture):
    port = serve()
    out = python(f"scripts/{script}.py", "--backend=carla", f"--server=127.0.0.1:{port}", "--out", tmp_path, *options)
    assert (tmp_path / picture).stat().st_size > 1000 and is_as_found(port)
    assert script == "train_follower" or ("ticks a second" in out and "Certified by" in out)


@pytest.mark.parametrize(("options", "status"), [([], 0), (["--fault=hidden-state"], 1)])
def test_the_self_check_finds_hidden_state(serve, options, status):
    command = [sys.executable, "scripts/carla_self_check.py", f"--server=127.0.0.1:{serve(*options)}", "--trials=15"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert result.returncode == status and "worst reset error" in result.stdout


def test_the_road_is_loaded_while_no_frames_flow(serve):
    port = serve()
    with maker(SPEED, port)() as env:
        env.reset(seed=0)
    assert (calls(port, "load_new_episode"), calls(port, "load_while_streaming")) == (1, 0)
