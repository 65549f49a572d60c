"""A run to kill, as a program: RUN_DIR WORKERS. Its env is defined in `__main__`, as a notebook's is."""

import sys
import time

import gymnasium as gym

import safegym
from tests.systems import Coin

METHOD = safegym.Calibrated(0.8, 0.99, budget=2400)


class Slow(gym.Wrapper):
    def step(self, action):
        time.sleep(0.005 * (__name__ == "__main__"))
        return self.env.step(action)


def run(**options):
    return safegym.certify(lambda: Slow(Coin(0.3, 0.5)), lambda state: 0.01 * state, method=METHOD, seed=3, **options)


if __name__ == "__main__":
    run(run_dir=sys.argv[1], workers=int(sys.argv[2]))
