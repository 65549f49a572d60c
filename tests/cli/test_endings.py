"""A run never ends in silence, whatever the env does to its process."""

import ctypes
import os
import subprocess
import sys
import time

import pytest

from tests.systems import ROOT, Coin

FAULTS = {
    "sys_exit": lambda: sys.exit(0),
    "os_exit": lambda: os._exit(0),
    "c_exit": lambda: ctypes.CDLL(None)._exit(0),
    "crash": lambda: ctypes.string_at(0),
    "hang": lambda: time.sleep(600),
}


class Faulty(Coin):
    def __init__(self, fault):
        super().__init__(0.0)
        self.fault = fault

    def step(self, action):
        if 0.4 < self.x[0] < 0.401:
            FAULTS[self.fault]()
        return super().step(action)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs the C library")
@pytest.mark.parametrize(
    ("fault", "workers", "cause"),
    [
        ("sys_exit", 1, "SystemExit"),
        ("os_exit", 1, "exit"),
        ("c_exit", 1, "exit"),
        ("crash", 1, "SIGSEGV"),
        ("crash", 2, "SIGSEGV"),
        ("hang", 1, "timeout"),
        ("hang", 2, "timeout"),
    ],
)
def test_the_cause_and_the_state_are_named(fault, workers, cause, tmp_path):
    command = [sys.executable, "-m", "safegym", "certify", "tests.cli.test_endings:Faulty", f"--env-arg=fault={fault}"]
    command += ["--method=exact", "--seed=0", f"--run-dir={tmp_path}", *["--workers=2"] * (workers > 1)]
    command += ["--timeout=3"] * (fault == "hang")
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert result.returncode == 2 and not result.stdout
    assert cause in result.stderr and "(0.40" in result.stderr
    assert list(tmp_path.glob("*.npz"))


@pytest.mark.slow
def test_a_cluster_with_no_workers_ends_at_the_timeout(cli):
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        result = cli("certify", "tests.systems:Coin", "--timeout=2", "--scheduler", cluster.scheduler_address)
    assert result.status == 2 and "worker" in result.err
