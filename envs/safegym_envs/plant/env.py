"""`Plant`, and its native vector env."""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from safegym.errors import ArgumentError
from safegym.methods.paper.polynomials import box_around
from safegym.problem.sets import AllStates, SafeSet, checked_set
from safegym.utils.classes import is_a
from safegym.utils.validation import MAX_DIMENSION, Array, integer, number
from safegym_envs.picture import draw_state
from safegym_envs.plant.control_systems import dynamics_of, is_a_control_system, time_step_of
from safegym_envs.plant.equations import Equations, accepts

Info = dict[str, Any]
_FAR = 1e30  # the observation space must hold the state that leaves the safe set, wherever that is
_MOST_SUBSTEPS = 10_000


class Plant(gym.Env[Array, Any]):
    """An env from equations. Its observation is its state, which `reset(options={"state": x})` sets.

    Each step inside the safe set has the reward 1. Leaving it terminates the episode, with `info["cost"] == 1`.

    Args:
        dynamics: A function of `(state, action, disturbance)`. It gives the next state, or with `dt` the derivative.
            Or a system of python-control, whose first inputs are the action and whose others are the disturbance. If
            it has no others, the disturbance is added to the action.
        state_names: A name for each coordinate, such as `"level (m)"`.
        action_space: A Gymnasium space. An action is cut to the limits of a `Box`, as an actuator saturates.
        disturbance: A function of a NumPy generator, which is called once a step. Without one, `dynamics` gets None.
        start: A state, a set to draw from uniformly, or a function of a generator. None takes the safe set.
        dt: The time of one step, over which the action and the disturbance are held.
        substeps: With `dt`, the steps of Runge-Kutta's method in one step. The step stops at the first of them that is
            outside `safe_set`, so that an exit between two samples is seen.
        safe_set: The states that are safe. Give it here, and not only to `certify`, for the substeps to be checked.
        time_limit: The steps after which an episode is truncated.
        batched: Whether the functions take rows, as `dynamics(states, actions, disturbances)` and
            `disturbance(rng, count)`. Sampling is then vectorised.
        render_mode: None or `"rgb_array"`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}

    def __init__(
        self,
        dynamics: Any,
        state_names: Sequence[str],
        action_space: gym.Space[Any],
        disturbance: Callable[..., Any] | None = None,
        start: Any = None,
        dt: float | None = None,
        substeps: int = 10,
        safe_set: SafeSet | None = None,
        time_limit: int = 200,
        batched: bool = False,
        render_mode: str | None = None,
    ) -> None:
        names = _checked_names(state_names)
        dt = None if dt is None else number("dt", dt, 0)
        # What sets this plant apart from another, when a certificate is paired with it.
        self.setting_functions = {"dynamics": dynamics, "disturbance": disturbance, "start": start}
        if is_a_control_system(dynamics):
            self.setting_functions["update"] = (
                None if is_a(dynamics, "control", "StateSpace") else getattr(dynamics, "updfcn", None)
            )
            self.setting_functions["parameters"] = getattr(dynamics, "params", None)
            system = dynamics
            dynamics = dynamics_of(system, len(names), batched)
            dt = time_step_of(system, dt)
            self.setting_functions["dynamics"] = [getattr(system, name, None) for name in "AB"]
        _check_functions(dynamics, disturbance, batched)
        if not isinstance(
            action_space, gym.spaces.Box | gym.spaces.Discrete | gym.spaces.MultiDiscrete | gym.spaces.MultiBinary
        ):
            raise ArgumentError(
                f"action_space={action_space!r:.100} is not allowed: give a gymnasium.spaces.Box or Discrete."
            )
        if render_mode not in (None, "rgb_array"):
            raise ArgumentError(f"render_mode={render_mode!r} is not offered: use None or 'rgb_array'.")
        self.safe_set = None if safe_set is None else checked_set(safe_set).on(names)
        substeps = integer("substeps", substeps, 1, _MOST_SUBSTEPS)
        equations = Equations(
            dynamics, disturbance, None, names, action_space, self.safe_set, dt, substeps, bool(batched)
        )
        self._equations = dataclasses.replace(equations, start=_checked_start(start, equations))
        self.setting_functions["sets"] = [
            repr(one.to_dict()) for one in (self.safe_set, self._equations.start) if isinstance(one, SafeSet)
        ]
        self.state_names = names
        self.action_space = action_space
        self.observation_space = gym.spaces.Box(-_FAR, _FAR, (len(names),), np.float64)
        self.time_limit = integer("time_limit", time_limit)
        self.render_mode = render_mode
        self._state: Array | None = None
        self._start = np.empty(0)
        self._elapsed = 0
        self.spec = _spec_of(self)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        super().reset(seed=seed)
        self._state = _first_states(self._equations, options, self.np_random, 1)
        self._start = self._state[0]
        self._elapsed = 0
        return self._state[0].copy(), {}

    def _current(self) -> Array:
        if self._state is None:
            raise gym.error.ResetNeeded("Call reset before step or render.")
        return self._state

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Info]:
        equations = self._equations
        state = self._current()
        self._state = equations.advance(
            state, equations.actions(action, 1), equations.disturbances(self.np_random, state)
        )
        self._elapsed += 1
        left = bool(equations.is_outside(self._state)[0])
        info = {} if self.safe_set is None else {"cost": float(left)}
        return self._state[0].copy(), float(not left), left, self._elapsed >= self.time_limit, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        reach = 2 * np.maximum(1, np.abs(self._start))
        safe_set = self.safe_set or AllStates()
        return draw_state(self._current()[0], safe_set, box_around(safe_set.bounds, np.array([-reach, reach])))


def _checked_names(state_names: Any) -> tuple[str, ...]:
    names = tuple(state_names) if isinstance(state_names, Iterable) and not isinstance(state_names, str) else ()
    if not 0 < len(set(map(str, names))) == len(names) <= MAX_DIMENSION or not all(
        isinstance(name, str) for name in names
    ):
        raise ArgumentError(
            f"state_names={state_names!r:.100} is not allowed: give a list with a name of its own for each of up to "
            f"{MAX_DIMENSION:,} coordinates."
        )
    return names


def _check_functions(dynamics: Any, disturbance: Any, batched: bool) -> None:
    if not callable(dynamics) or not accepts(dynamics, None, None, None):
        raise ArgumentError(
            f"dynamics={dynamics!r:.100} is not allowed: give a function of (state, action, disturbance)."
        )
    arguments = ["rng", "count"] if batched else ["rng"]
    if disturbance is not None and not (callable(disturbance) and accepts(disturbance, *arguments)):
        raise ArgumentError(
            f"disturbance={disturbance!r:.100} is not allowed: give a function of (rng), or with batched=True one of "
            "(rng, count)."
        )


def _checked_start(start: Any, equations: Equations) -> Any:
    if callable(start):
        return start
    if start is not None and not isinstance(start, SafeSet):
        return equations.checked_states("start", start, 1)[0]
    start = equations.safe_set if start is None else start.on(equations.state_names)
    if start is None or not start.is_bounded:
        raise ArgumentError(
            "Nothing says where an episode starts. Give start= a state, a bounded set or a function of rng; or give a "
            "safe_set that bounds every coordinate."
        )
    return start


def _first_states(equations: Equations, options: Info | None, rng: np.random.Generator, count: int) -> Array:
    if options and "state" in options:
        return equations.checked_states("options['state']", options["state"], count)
    return equations.starts(rng, count)


def _spec_of(plant: Plant) -> EnvSpec:
    """What lets Gymnasium make the plant again, and its vector env."""
    original = copy.copy(plant)

    def make(**arguments: Any) -> Plant:
        made = copy.copy(original)
        made.render_mode = arguments.get("render_mode")
        return made

    def make_vector(num_envs: int = 1, max_episode_steps: int | None = None, **_: Any) -> PlantVectorEnv:
        return PlantVectorEnv(original, num_envs, min(original.time_limit, max_episode_steps or original.time_limit))

    vector_entry_point = make_vector if plant._equations.batched else None
    return EnvSpec("Plant", make, vector_entry_point=vector_entry_point)


class PlantVectorEnv(VectorEnv[Array, Array, Array]):
    """Many copies of a batched plant in one array. With a list of seeds, each runs the episode that `Plant` would."""

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, plant: Plant, num_envs: int, time_limit: int) -> None:
        self._equations = plant._equations
        self.max_episode_steps = time_limit
        self.safe_set = plant.safe_set
        self.state_names = plant.state_names
        self.single_observation_space = plant.observation_space
        self.single_action_space = plant.action_space
        self._generators: list[np.random.Generator] = []
        self._resize(num_envs)

    def _resize(self, count: int) -> None:
        self.num_envs = count
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

    def keep_envs(self, kept: Array) -> None:
        """Drop the copies for which `kept` is False, so that finished episodes cost no more steps."""
        self._states: Array = self._states[kept]
        self._elapsed: Array = self._elapsed[kept]
        self._done: Array = self._done[kept]
        self._generators = list(itertools.compress(self._generators, kept))
        self._resize(len(self._done))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        self._generators = [np.random.default_rng(one) for one in seed] if isinstance(seed, list) else []
        super().reset(seed=seed[0] if self._generators else seed)
        if self._generators:
            self._resize(len(self._generators))
        if self._generators and not (options and "state" in options):
            self._states = np.concatenate([self._equations.starts(rng, 1) for rng in self._generators])
        else:
            self._states = _first_states(self._equations, options, self.np_random, self.num_envs)
        self._elapsed = np.zeros(self.num_envs, dtype=int)
        self._done = np.zeros(self.num_envs, dtype=bool)
        return self._states.copy(), {}

    def _disturbances(self, rows: Array) -> Any:
        equations = self._equations
        if equations.disturbance is None or not self._generators:
            return equations.disturbances(self.np_random, self._states[rows])
        return np.concatenate([equations.disturbances(self._generators[row], self._states[row, None]) for row in rows])

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        equations = self._equations
        restarting = self._done
        rows = np.flatnonzero(~restarting)
        actions = equations.actions(actions, self.num_envs)
        if len(rows):
            self._states[rows] = equations.advance(self._states[rows], actions[rows], self._disturbances(rows))
        if restarting.any():
            self._states[restarting] = equations.starts(self.np_random, int(restarting.sum()))
        self._elapsed = np.where(restarting, 0, self._elapsed + 1)
        left = equations.is_outside(self._states) & ~restarting
        truncated = self._elapsed >= self.max_episode_steps
        self._done = left | truncated
        info = {} if self.safe_set is None else {"cost": left.astype(float), "_cost": ~restarting}
        return self._states.copy(), 1.0 - (left | restarting), left, truncated, info
