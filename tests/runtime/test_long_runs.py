import contextlib
import os
import shutil
import signal
import subprocess
import sys
from concurrent import futures

import gymnasium as gym
import numpy as np
import psutil
import pytest
import threadpoolctl

import safegym
from tests.runtime.long_run import run
from tests.systems import FEW, LOTKA, ROOT, Coin, wait_until

MANY = safegym.Exact(0.5, 0.5, 0.9, n_states=1500)


@pytest.fixture(scope="module")
def expected():
    return run()


def chunk_files(folder):
    return sorted(folder.glob("*.npz"))


@contextlib.contextmanager
def under_way(folder, workers):
    """A run in another process, with three chunks done; and all of its processes."""
    command = [sys.executable, "-m", "tests.runtime.long_run", folder, str(workers)]
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: len(chunk_files(folder)) >= 3)
            yield process, psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()


def all_gone(processes):
    def gone(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    return all(map(gone, processes))


@pytest.mark.slow
def test_the_certificate_is_the_same_on_workers_and_executors(expected):
    assert run(workers=1) == run(workers=2) == expected
    with futures.ThreadPoolExecutor(3) as threads:
        assert run(executor=threads) == expected


@pytest.mark.slow
def test_the_certificate_is_the_same_on_a_dask_cluster(expected, cli, lotka):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    local["scheduler_kwargs"]["dashboard"] = False
    with LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster, Client(cluster) as client:
        assert run(executor=client.get_executor()) == expected
        settings = ["--method=sbc", "--degree=6", "--tau=0.05", "--seed=0", "--out=c.json"]
        assert cli("certify", LOTKA, *settings, "--scheduler", cluster.scheduler_address).status == 0
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert safegym.load("c.json") == lotka


@pytest.mark.slow
def test_a_live_env_goes_to_workers_with_its_edits_or_is_refused():
    env = gym.make("InvertedPendulum-v5", max_episode_steps=10)
    env.unwrapped.model.body_mass[1] *= 3
    options = {"safe_set": safegym.NotTerminated(), "states": "visited", "method": FEW, "seed": 0}
    first, second = (safegym.certify(env, lambda _: np.ones(1), workers=count, **options) for count in (1, 2))
    assert first == second
    with pytest.raises(ValueError, match="Pass the env's id or a function"):
        safegym.certify(gym.make("LunarLander-v3"), lambda _: 0, workers=2, **options)


@pytest.mark.slow
def test_workers_know_an_id_that_only_this_process_registered(monkeypatch):
    monkeypatch.setitem(gym.registry, "Local-v0", gym.envs.registration.EnvSpec("Local-v0", lambda: Coin(0)))
    assert safegym.certify(lambda: gym.make("Local-v0"), method=FEW, workers=2).certified


@pytest.mark.slow
def test_workers_use_one_thread_each(monkeypatch):
    def policy(observation):
        return [5.0 * (max(pool["num_threads"] for pool in threadpoolctl.threadpool_info()) > 1)]

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert safegym.certify(Coin(0), policy, method=FEW, workers=2).details["exits"] == 0


def test_few_chunks_are_in_flight():
    class Lazy(futures.ThreadPoolExecutor):
        most, submitted = 0, []

        def submit(self, *arguments):
            self.submitted.append(super().submit(*arguments))
            self.most = max(self.most, sum(not future.done() for future in self.submitted))
            return self.submitted[-1]

    with Lazy(1) as executor:
        safegym.certify(Coin, method=safegym.Exact(), executor=executor, workers=1)
    assert executor.most <= 4 < len(executor.submitted)


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "stop"), [(1, signal.SIGKILL), (2, signal.SIGKILL), (2, signal.SIGINT)])
def test_a_stopped_run_leaves_no_process_and_resumes(expected, tmp_path, drawn, workers, stop):
    with under_way(tmp_path, workers) as (process, children):
        with pytest.raises(ValueError, match="Another process"):
            run(run_dir=tmp_path)
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)  # a terminal signals the whole group
        assert process.wait(10) != 0
        wait_until(lambda: all_gone(children), 10)
    kept = len(chunk_files(tmp_path))
    assert run(run_dir=tmp_path) == expected
    assert 0 < len(drawn) == len(chunk_files(tmp_path)) - kept


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(tmp_path):
    parent, marker = os.getpid(), str(tmp_path / "killed")

    class Mortal(Coin):
        def step(self, action):
            if os.getpid() != parent and self.steps == 300 and not os.path.exists(marker):
                open(marker, "w").close()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().step(action)

    assert safegym.certify(Mortal, method=MANY, seed=0, workers=2) == safegym.certify(Mortal, method=MANY, seed=0)
    assert os.path.exists(marker)


@pytest.mark.slow
def test_workers_that_keep_dying_give_no_certificate():
    parent = os.getpid()

    class Doomed(Coin):
        def step(self, action):
            return super().step(action) if os.getpid() == parent else os._exit(1)

    with pytest.raises(safegym.SafeGymError, match="worker died"):
        safegym.certify(Doomed, method=FEW, workers=2)


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_an_env_that_keeps_raising_stops_the_run_with_its_error_and_the_state(workers):
    class Fragile(Coin):
        def step(self, action):
            if 0.5 < self.x[0] < 0.502:
                raise ZeroDivisionError("singular mass matrix")
            return super().step(action)

    with pytest.raises(safegym.SafeGymError, match=r"(?s)ZeroDivisionError: singular mass matrix.*state \(0\.50"):
        safegym.certify(Fragile, method=safegym.Exact(), seed=0, workers=workers)


@pytest.mark.slow
def test_damaged_and_misplaced_chunks_are_drawn_again(expected, tmp_path, drawn):
    run(run_dir=tmp_path)
    files = chunk_files(tmp_path)
    files[0].write_bytes(files[0].read_bytes()[:300])
    files[1].write_bytes(b"")
    shutil.copy(files[3], files[2])
    content = bytearray(files[4].read_bytes())
    content[200] ^= 1
    files[4].write_bytes(content)
    (tmp_path / ".left-over.partial").write_bytes(b"PK")
    drawn.clear()
    assert run(run_dir=tmp_path) == expected and len(drawn) == 4
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
def test_a_full_disk_keeps_the_finished_chunks(expected, tmp_path, drawn, monkeypatch):
    def fsync(descriptor):
        if len(chunk_files(tmp_path)) == 5:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(safegym.SafeGymError, match="No space.*same call resumes"):
        patch.setattr(os, "fsync", fsync)
        run(run_dir=tmp_path)
    drawn.clear()
    assert run(run_dir=tmp_path) == expected and len(drawn) == len(chunk_files(tmp_path)) - 5


def test_a_folder_of_another_run_is_refused_and_kept(tmp_path):
    call = {"env": Coin(0.1), "method": FEW, "seed": 1, "run_dir": tmp_path}
    first, files = safegym.certify(**call), {file: file.read_bytes() for file in tmp_path.iterdir()}
    for change, word in (
        ({"env": Coin(0.2)}, "env"),
        ({"policy": lambda state: 0 * state}, "policy"),
        ({"method": MANY}, "method"),
        ({"seed": 2}, "seed"),
        ({"horizon": 2}, "horizon"),
        ({"states": "visited"}, "states"),
        ({"safe_set": safegym.Box([0], [0.5])}, "safe set"),
        ({"env": type("Coin", (Coin,), {"noise": lambda self: 0.0})(0.1)}, "behaviour of the env"),
    ):
        with pytest.raises(ValueError, match=f"different {word}"):
            safegym.certify(**call | change)
    assert all(file.read_bytes() == content for file, content in files.items())
    assert safegym.certify(**call | {"seed": None}) == first
    (tmp_path / "run.json").write_text((tmp_path / "run.json").read_text().replace('"version": 4', '"version": 5'))
    with pytest.raises(ValueError, match="Upgrade"):
        safegym.certify(**call)
    (tmp_path / "run.json").unlink()
    with pytest.raises(ValueError, match="holds other files"):
        safegym.certify(**call)
