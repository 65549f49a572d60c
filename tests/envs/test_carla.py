"""The real CARLA client against the stand-in server. Nothing here is a figure of CARLA's."""

import contextlib
import functools
import importlib.metadata
import os
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import safegym
from safegym_envs.driving.carla_server import CarlaServer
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fault=hangs", "--after=1500"], "No usable answer"),
        (["--fault=dies", "--after=1500"], "No usable answer"),
        (["--version=0.9.14"], "has 0.9.14"),
        (["--fault=blocked"], "blocked"),
        (["--fault=jitter"], "after 3 attempts"),
        (["--fault=no-road"], "carries no car"),
        (["--fault=no-road", "--after=600"], "left its lane"),
        (["--fault=veers"], "left its lane"),
        (["--fault=no-throttle"], "throttle does not act"),
        (["--fault=no-brake", "--after=600"], "brake does not act"),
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


@pytest.mark.slow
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


@pytest.mark.long
@pytest.mark.parametrize(
    ("script", "options", "picture"),
    [
        ("speed_maintenance", [*QUICK, "--safety=0.7", "--rollouts=5", "--steps=10"], "SpeedMaintenance-carla.png"),
        ("car_following", [*QUICK, "--budget=300", "--steps=3"], "CarFollowing-carla.gif"),
        ("car_following", ["--method=episodes", "--episodes=3", "--steps=3"], "CarFollowing-carla.gif"),
        ("train_follower", ["--timesteps=1"], "follower.json"),
    ],
)
def test_the_scripts_run_on_a_server(serve, tmp_path, script, options, picture):
    port = serve()
    out = python(f"scripts/{script}.py", "--backend=carla", f"--server=127.0.0.1:{port}", "--out", tmp_path, *options)
    assert (tmp_path / picture).stat().st_size > 1000 and is_as_found(port)
    assert script == "train_follower" or all(text in out for text in ("each draw", "each episode", "With confidence"))


@pytest.mark.slow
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
    assert carla_stand_in.status(port)["calls"]["pedestrian_navigation"] == 0


@pytest.mark.parametrize("place", [[100, -3.5, 0], [100, 8, 0], [-5, 3.5, 0]])
def test_a_car_beside_the_stand_ins_road_falls(place):
    car = carla_stand_in.Car([], place)
    for _ in range(10):
        car.advance(0.05, None)
    assert car.location[2] < -0.4


@pytest.mark.filterwarnings("ignore:The scenarios were written")
@pytest.mark.parametrize(
    ("client", "server", "works"),
    [
        ("0.9.16", "294096e", True),
        ("0.9.16", "0.9.16-12-gabcdef1", True),
        ("1234567ab-dirty", "1234567", True),
        ("1234567a", "123456fa", False),
        ("0.9.16", "0.9.15", False),
    ],
)
def test_versions_must_be_the_same_release_or_commit(client, server, works):
    held = CarlaServer("127.0.0.1", 1, 1, False)  # never opened
    held._client = SimpleNamespace(get_client_version=lambda: client, get_server_version=lambda: server)
    with contextlib.nullcontext() if works else pytest.raises(safegym.SafeGymError, match=r"Run a 0\.9\.16 server"):
        held._check_version()


def test_another_users_lock_file_blocks_nobody(serve, monkeypatch):
    port, hold = serve(), CarlaServer._hold_file

    def hold_unless_shared(self, path):
        if path.endswith(f"-{port}.lock"):
            raise PermissionError(path)
        hold(self, path)

    monkeypatch.setattr(CarlaServer, "_hold_file", hold_unless_shared)
    with maker(SPEED, port)() as env, pytest.raises(safegym.SafeGymError, match="Another env is using"):
        env.reset(seed=0)
        maker(SPEED, port)().reset()


@pytest.mark.slow
def test_workers_close_their_envs_where_a_signal_runs_no_handler(serve):
    """An emulation of Windows, where os.kill ends a process at once."""
    ports, parent = (serve(), serve()), os.getpid()

    def make(port):
        if os.getpid() != parent:
            os.kill = lambda process, number: os._exit(number)
        return maker(f"safegym_envs:{SPEED}", port)()

    method = safegym.Exact(0.5, 0.5, 0.9, n_states=200)
    safegym.certify([functools.partial(make, port) for port in ports], method=method, seed=0)
    assert all(map(is_as_found, ports))
