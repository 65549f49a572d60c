"""Speed maintenance and car following, over any `Road`. The internal state is the positions, then the speeds."""

import importlib.resources
import json
from typing import Any

import numpy as np

from safegym.policies.pid import PID
from safegym.policies.simple import NetworkPolicy
from safegym.problem.sets import Box
from safegym.utils.validation import Array
from safegym_envs.driving.picture import draw_road
from safegym_envs.driving.road import KMH, TICK, Road
from safegym_envs.system import System

LEADER_SPEEDS_KMH = (45.0, 75.0)


class _Scenario(System):
    action_size = 1
    ticks_a_step: int
    safe_set: Box

    def __init__(self, road: Road, tolerance: list[float]) -> None:
        self.road, self.exclusive = road, road.exclusive
        self.state_tolerance = np.array(tolerance) if any(tolerance) else None
        self.steps_per_second = round(1 / (TICK * self.ticks_a_step))

    def advance(self, internal: Array, actions: Array, rng: np.random.Generator) -> Array:
        positions, speeds = internal[: len(internal) // 2], internal[len(internal) // 2 :]
        for _ in range(self.ticks_a_step):
            positions, speeds = self.road.tick(positions, speeds, actions[0], rng)
        return np.concatenate([positions, speeds])

    def reward(self, states: Array, actions: Array) -> Any:
        low, high = self.safe_set.bounds
        off_centre = (2 * states.T - low - high) / (high - low)
        return 1 - 0.9 * np.mean(off_centre * off_centre, axis=-1) - 0.05 * actions[0] ** 2

    def draw(self, internal: Array) -> Array:
        low, high = self.safe_set.bounds
        return draw_road(internal[: len(internal) // 2], (self.observe(internal) - low) / (high - low))

    def close(self) -> None:
        self.road.close()


class SpeedMaintenance(_Scenario):
    """Keep between 20 and 60 km/h, under CARLA's longitudinal PID with a target of 40."""

    ticks_a_step = 1
    state_names = ("speed (km/h)",)
    paper_settings = {"rbc2": {"alpha1": 0.005, "split": 0.1}, "sbc": {"alpha1": 0.005, "split": 0.1, "tau": 0.02}}

    def __init__(self, road: Road) -> None:
        super().__init__(road, [road.speed_tolerance * KMH])
        self.safe_set = Box([20.0], [60.0])
        # The gains of CARLA's LocalPlanner, its memory of ten errors, and its caps on brake and throttle.
        self.default_policy = PID(1.0, 0.05, 0.0, setpoint=40.0, dt=TICK, window=10, limits=(-0.3, 0.75))

    def begin(self, states: Array, rng: np.random.Generator) -> Array:
        return np.concatenate(self.road.place(np.zeros_like(states), states / KMH))

    def observe(self, internal: Array) -> Array:
        return internal[1:] * KMH


class CarFollowing(_Scenario):
    """Keep a gap of 5 to 15 m, within 20 km/h of a leader whose speed is drawn at each reset and never observed."""

    ticks_a_step = 2
    state_names = ("gap (m)", "relative speed (km/h)")
    paper_settings = {"sbc": {"degree": 10, "tau": 0.02, "coefficient_bound": 1.5}}

    def __init__(self, road: Road) -> None:
        super().__init__(road, [2 * road.position_tolerance, 2 * road.speed_tolerance * KMH])
        self.safe_set = Box([5.0, -20.0], [15.0, 20.0])
        layers = json.loads((importlib.resources.files(__package__) / "follower.json").read_text())
        self.default_policy = NetworkPolicy(
            "PPO follower", [(np.array(weights), np.array(bias)) for weights, bias in layers]
        )

    def begin(self, states: Array, rng: np.random.Generator) -> Array:
        gap, relative_speed = states
        leader = rng.uniform(*LEADER_SPEEDS_KMH, np.shape(gap))
        return np.concatenate(
            self.road.place(np.array([0 * gap, gap]), np.array([leader + relative_speed, leader]) / KMH)
        )

    def observe(self, internal: Array) -> Array:
        follower, leader, follower_speed, leader_speed = internal
        return np.array([leader - follower, (follower_speed - leader_speed) * KMH])


SCENARIOS = {"SpeedMaintenance": SpeedMaintenance, "CarFollowing": CarFollowing}
