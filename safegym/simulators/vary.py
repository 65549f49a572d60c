"""`Vary`: an env whose parameters are drawn anew for each episode."""

import copy
import functools
import math
import warnings
from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError
from safegym.introspection.carried import hand_over, shown, snapshot
from safegym.introspection.copies import shared_parts
from safegym.introspection.fingerprints import fingerprint
from safegym.introspection.generators import borrowed_globals
from safegym.policies import as_policy
from safegym.policies.base import Policy
from safegym.simulators.disturbances import checked_scale, disturbed
from safegym.simulators.identity import changes, describe_env, without
from safegym.simulators.known_failures import known_condition
from safegym.simulators.layers import (
    base_of,
    env_attribute,
    five_values,
    stateful_layers,
    system_wrappers,
    time_limit_of,
)
from safegym.simulators.makers import env_source, is_batched, is_env, make
from safegym.simulators.noise import Noise
from safegym.simulators.old_gym import OptionalSeeds, with_info
from safegym.simulators.parameter_trials import (
    PARAMETERS_KEY,
    TrialFindings,
    run_trials,
    set_by_the_env,
)
from safegym.simulators.parameters import DISTURBANCES, configuration_key, keywords_of, parameters_of, unknown_parameter
from safegym.simulators.physics import overwritten, restore_physics, set_physics, set_value_at, value_at
from safegym.simulators.states import live_reader
from safegym.simulators.tap import remove_taps
from safegym.stats.seeds import draw_seed
from safegym.utils.validation import Array, number

MAX_PARAMETERS = 64
MAX_DELAY = 10_000

Ranges = Mapping[str, tuple[float, float]]


def checked_ranges(ranges: Any, most: int = MAX_PARAMETERS) -> dict[str, tuple[float, float]]:
    """Each name with its low and its high end."""
    if not isinstance(ranges, Mapping) or not 1 <= len(ranges) <= most:
        raise ArgumentError(f"ranges={ranges!r:.100} is not allowed: give 1 to {most} names, each with (low, high).")
    checked = {}
    for name, ends in ranges.items():
        if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
            raise ArgumentError(f"The range {ends!r:.100} of {name} is not allowed: give (low, high).")
        kind = int if all(isinstance(end, int | np.integer) for end in ends) else float
        low, high = (kind(number(f"An end of {name}", end)) for end in ends)
        if low > high:
            raise ArgumentError(f"The range of {name} runs from {low:g} down to {high:g}. Give (low, high).")
        checked[name] = low, high
    return checked


def ranges_as_a_wrapper(ranges: Ranges) -> dict[str, Any]:
    """How the description of an env has its ranges."""
    settings = {}
    for name, (low, high) in ranges.items():
        settings[f"{name}="] = f"{float(low)!r}:{float(high)!r}"
        if low < high:
            settings[f"{name} drawn from!"] = "whole numbers" if isinstance(low, int) else "all numbers"
    return {"class": "Vary", "settings": settings}


class Vary(gym.Env[Any, Any]):
    """An env whose parameters are drawn uniformly at each reset, and given in `info["parameters"]`.

    A parameter that changes nothing in trial episodes is refused, since any range of it would look safe. So is one
    that the env overwrites at a reset. `unwrapped` and all attributes that `Vary` lacks are those of the env.

    Args:
        env: An id or a function that makes an env. An env that is already made serves if no keyword varies.
        ranges: For each parameter, (low, high). It may be `action_noise`, `observation_noise` or `action_delay`; a
            keyword of the env's constructor or of the function; a key of its configuration, such as
            `config.vehicles_density`; a physical constant of Gymnasium's classic envs; or
            `mass`, `friction`, `gravity` or `motor`, as a factor on a MuJoCo model.
        **arguments: Fixed keywords for the env, such as `render_mode`.
    """

    def __init__(self, env: Any, ranges: Ranges, **arguments: Any) -> None:
        self._open(env, ranges, arguments, TrialFindings())
        try:
            with borrowed_globals():
                run_trials(self)
        except BaseException:
            if self.maker:
                self.close()
            raise
        finally:
            self.give_back()
        self.start_afresh()
        self._np_random = self._np_random_seed = None  # the trials' seeds must not fix a user's episodes

    def _open(self, env: Any, ranges: Ranges, arguments: Mapping[str, Any], findings: TrialFindings) -> None:
        self.ranges = checked_ranges(ranges)
        self.findings = findings
        self.fixed_values: Mapping[str, float] = {}
        self.stored_keywords: list[str] = []
        self.hides_steps = False
        source = env_source(env)
        if is_env(source) and arguments:
            raise ArgumentError(f"The env is already made, so {next(iter(arguments))}= cannot reach it. Pass its id.")
        self.maker = None
        if not is_env(source):
            self.maker = functools.partial(source, **arguments) if arguments else source
        needed = {
            name: self.ranges[name][0]
            for name, keyword in keywords_of(self.maker).items()
            if keyword.is_needed and name in self.ranges
        }
        self._made_with: dict[str, float] | None = {}
        self._continues = False  # whether the next env that is made takes over from this one
        self._seeds = OptionalSeeds()
        self._adopt(source if self.maker is None else make(functools.partial(self.maker, **needed)))
        restore_physics(self.inner.unwrapped)
        self._fixed_parts = self._parts_that_cannot_vary()
        self.parameters = self._chosen_parameters()
        self.ranges = {name: self._typed(name) for name in self.ranges}
        inner = self.inner
        self.observation_space = copy.deepcopy(inner.observation_space)
        self.action_space = copy.deepcopy(inner.action_space)
        self.metadata, self.render_mode = inner.metadata, inner.render_mode
        self.time_limit = time_limit_of(inner)
        only_reshapes = all(
            isinstance(one, gym.ObservationWrapper | gym.ActionWrapper) for one in system_wrappers(inner)
        )
        self.known_condition = known_condition(inner.unwrapped) if only_reshapes else None
        self.has_sensor_noise = self.parameters.get("observation_noise") is DISTURBANCES["observation_noise"]
        self._configurations = {
            root: copy.deepcopy(getattr(self.unwrapped, root))
            for root in {name.partition(".")[0] for name in self._keywords if "." in name}
        }
        self._carried_when_new: str | None = None
        self._check_ranges()
        self._describe()
        self._policy_follows = self._policy_changes_with_the_env()
        self._values: dict[str, float] = {}
        self._actions: deque[Any] = deque()

    def _adopt(self, inner: Any) -> None:
        if is_batched(inner):
            raise ArgumentError(
                "Vary draws parameters for each episode, which a batched env cannot take. Pass one env."
            )
        self.inner = inner

        self._reader = live_reader(inner, "env")
        self._is_new = True

    @property
    def unwrapped(self) -> Any:
        """The user's env, beneath all wrappers. It is another object after each change of a keyword."""
        return self.inner.unwrapped

    @property
    def _keywords(self) -> list[str]:
        return [name for name, parameter in self.parameters.items() if parameter.kind == "keyword"]

    def _chosen_parameters(self) -> dict[str, Any]:
        known = parameters_of(self.inner, self.maker)
        for name in self.ranges:
            if "." in str(name) and (key := configuration_key(self.unwrapped, name, self.maker)):
                known[name] = key
            if name not in known:
                raise unknown_parameter(name, known, can_remake=self.maker is not None)
        return {name: known[name] for name in self.ranges}

    def _parts_that_cannot_vary(self) -> dict[str, object]:
        spaces = {f"{name}'s shape": getattr(self.inner, f"{name}_space").shape for name in ("observation", "action")}
        return spaces | {name: fingerprint(env_attribute(self.inner, name)) for name in ("safe_set", "unsafe")}

    def _typed(self, name: str) -> tuple[float, float]:
        """A range as two ints if the parameter counts something, and else as two floats."""
        (low, high), counts = self.ranges[name], self.parameters[name].counts
        whole = isinstance(low, int) if counts is None else counts and low == int(low) and high == int(high)
        return (int(low), int(high)) if whole else (float(low), float(high))

    def counts(self, name: str) -> bool:
        """Whether a parameter takes whole numbers only."""
        return isinstance(self.ranges[name][0], int)

    def _check_ranges(self) -> None:
        spaces = {"action_noise": self.action_space, "observation_noise": self.observation_space}
        for name, (low, high) in self.ranges.items():
            kind = self.parameters[name].kind
            if kind in ("disturbance", "factor") and (low < 0 or (low == 0 and name == "mass")):
                raise ArgumentError(f"{name} cannot be {low:g}. Give a range of positive numbers.")
            if kind == "disturbance" and name in spaces:
                checked_scale(high, spaces[name], name)
            elif kind == "disturbance" and not (self.counts(name) and high <= MAX_DELAY):
                raise ArgumentError(f"{name} counts steps, so give whole numbers from 0 to {MAX_DELAY:,}.")

    def _describe(self) -> None:
        """Record what the env is, less what varies and the attributes that a reset changes."""
        before = describe_env(self.inner)
        with borrowed_globals():
            self.true_observation, info = self._reset_inner(0, {})
            self.noisy_observation = self.true_observation
        self.state_names = self._reader.names(self.true_observation, info).state
        described = without(before, changes(before, describe_env(self.inner)))
        fixed = {name: value for name, value in described["settings"].items() if name.rstrip("=") not in self.ranges}
        self._described = described | {"settings": fixed}

    @property
    def description(self) -> dict[str, Any]:
        """What a certificate records of it: the env inside, with its ranges as a wrapper's arguments."""
        return self._described | {"wrappers": [ranges_as_a_wrapper(self.ranges), *self._described["wrappers"]]}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_policy_follows" not in vars(self):  # it is being made or copied
            raise AttributeError(name)
        if name == "default_policy" and self._policy_follows:
            return _PolicyOfTheEnv(self)
        return self.inner.get_wrapper_attr(name)

    def _policy_changes_with_the_env(self) -> bool:
        """Whether the env's `default_policy` reads the env or a keyword, so that each new env must bring its own."""
        if not self._keywords or env_attribute(self.inner, "default_policy") is None:
            return False
        digests = set()
        for end in (0, 1):
            self._make_again({name: self.ranges[name][end] for name in self._keywords})
            policy = env_attribute(self.inner, "default_policy")
            digests.add(fingerprint(policy))
        return len(digests) > 1 or bool(shared_parts(self.inner, policy))

    def get_state(self) -> Array:
        """The state of the env inside, which no noise of the sensors hides."""
        return self._reader.own_state(self.true_observation)

    def value_at(self, name: str, share: float) -> float:
        """The value of a parameter at a share of the way through its range."""
        low, high = self.ranges[name]
        if self.counts(name):
            return int(min(high, low + math.floor(share * (high - low + 1))))
        return float(low + share * (high - low))

    def _draw(self, shares: Array, spare: float) -> dict[str, float]:
        """The parameters, from a uniform number for each and one to spare."""
        return {name: self.value_at(name, share) for name, share in zip(self.ranges, shares, strict=True)}

    def _of_kind(self, kind: str) -> dict[str, float]:
        return {name: value for name, value in self._values.items() if self.parameters[name].kind == kind}

    def start_afresh(self) -> None:
        """Let the next reset be the first of a new env, if a keyword varies."""
        self._made_with = None
        self._continues = False
        self._is_new = True

    def make_again_next_time(self) -> None:
        """Let the next reset make the env again, though no keyword changes."""
        self._made_with = None

    def _arguments_for(self, keywords: Mapping[str, float]) -> dict[str, Any]:
        arguments = copy.deepcopy(self._configurations)
        for name, value in keywords.items():
            set_value_at(arguments, name, value)
        return arguments

    def _make_again(self, keywords: dict[str, float]) -> None:
        assert self.maker is not None
        self.inner.close()
        arguments = self._arguments_for(keywords)
        expected = {root: fingerprint(arguments[root]) for root in self._configurations}
        with warnings.catch_warnings(), borrowed_globals():  # a constructor may seed those with a constant
            warnings.filterwarnings("ignore", ".*is out of date")  # it was said when the env was first made
            self._adopt(make(functools.partial(self.maker, **arguments)))
        self._made_with = keywords
        self.stored_keywords = [name for name, value in keywords.items() if self._stores(name, value)]
        for root, digest in expected.items():
            if fingerprint(getattr(self.unwrapped, root)) != digest:
                raise ArgumentError(
                    f"Made again with its own {root}, the env holds another one. Pass a function that takes the value "
                    "as a keyword and makes the env, and vary that keyword."
                )
        for part, value in self._parts_that_cannot_vary().items():
            if value != self._fixed_parts[part]:
                raise ArgumentError(
                    f"The env's {part} changes with {keywords}, and a certificate has only one. Keep it fixed. A limit "
                    "that varies can be reported in info, for unsafe= to name."
                )

    def _stores(self, name: str, value: float) -> bool:
        try:
            return bool(np.array_equal(value_at(self.unwrapped, name), value))
        except (AttributeError, KeyError):
            return False

    def _take_over_from(self, old_layers: list[Any], seed: int) -> None:
        """Give a new env what the old one carried through its resets, as if it were the same."""
        carried = self.findings.carried
        new_layers = stateful_layers(self.inner)
        state = snapshot(new_layers)
        when_new = fingerprint([state[path].digest for path in carried if path in state])
        if self._carried_when_new not in (None, when_new):
            raise ArgumentError(
                f"The env carries {shown(carried)} from earlier episodes, and its constructor sets that from "
                f"{self._made_with}. So a new env can neither take it over nor start it again. Set it in reset."
            )
        self._carried_when_new = when_new
        self._reset_inner(seed, {})  # the one seeded reset of a plain loop, which may start a list of scenarios
        hand_over(carried, old_layers, new_layers)

    def _reset_inner(self, seed: int | None, options: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        def reset_with(argument: int | None) -> Any:
            keywords: dict[str, Any] = {"options": options} if options else {}
            if argument is not None:
                keywords["seed"] = argument
            return self.inner.reset(**keywords)

        self._is_new = False
        return with_info(self._seeds.reset(reset_with, seed))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Draw the parameters, and begin an episode. `options={"parameters": {...}}` fixes some of them."""
        super().reset(seed=seed)
        options = dict(options or {})
        # Every episode takes as many draws, so its noise follows from the seed whatever the ranges are.
        *shares, spare = self.np_random.random(len(self.ranges) + 1)
        inner_seed = draw_seed(self.np_random)
        fixed = options.pop(PARAMETERS_KEY, {})
        for name in fixed.keys() - self.ranges.keys():
            raise unknown_parameter(name, self.parameters, can_remake=True)
        self._values = self._draw(np.array(shares), spare) | dict(self.fixed_values) | dict(fixed)
        self._actions.clear()
        keywords = self._of_kind("keyword")
        if keywords and keywords != self._made_with:
            old_layers = stateful_layers(self.inner)
            self._make_again(keywords)
            if self._continues and self.findings.carried:
                self._take_over_from(old_layers, inner_seed)
        self._continues = True
        written = set_physics(self.unwrapped, self._of_kind("constant"), self._of_kind("factor"))
        # As in a plain loop, an env in use gets no further seed.
        gets_a_seed = seed is not None or self._is_new
        if gets_a_seed or keywords:
            Noise().seed_env(self.inner, np.random.default_rng([inner_seed, 1]))  # a new env may repeat its noise
        base_of(self.inner).np_random = np.random.default_rng(inner_seed)
        self.true_observation, info = self._reset_inner(inner_seed if gets_a_seed else None, options)
        if undone := overwritten(self.unwrapped, written):
            raise set_by_the_env(*undone)
        return self._sensed(), self._with_parameters(info)

    def _with_parameters(self, info: dict[str, Any]) -> dict[str, Any]:
        inner = info.get(PARAMETERS_KEY)
        return {**info, PARAMETERS_KEY: (inner if isinstance(inner, dict) else {}) | self._values}

    def _disturbance(self, name: str) -> float:
        return self._values[name] if self.parameters.get(name) is DISTURBANCES[name] else 0

    def _noisy(self, value: Any, name: str, space: gym.Space[Any]) -> Any:
        scale = self._disturbance(name)
        return disturbed(value, np.asarray(scale), space, self.np_random) if scale else value

    def _sensed(self) -> Any:
        self.noisy_observation = self._noisy(self.true_observation, "observation_noise", self.observation_space)
        return self.noisy_observation

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Take a step. Under a delay, the first action is held until the second arrives."""
        if delay := self._disturbance("action_delay"):
            self._actions.append(copy.copy(action))
            action = self._actions.popleft() if len(self._actions) > delay else copy.copy(self._actions[0])
        tap = self._reader.tap
        steps_before = tap.steps if tap else 0
        result = five_values(self.inner.step(self._noisy(action, "action_noise", self.action_space)))
        if tap and tap.steps > steps_before + 1:
            self.hides_steps = True
        self.true_observation, reward, terminated, truncated, info = result
        return self._sensed(), reward, terminated, truncated, self._with_parameters(info)

    def render(self) -> Any:
        """What the env inside renders."""
        return self.inner.render()

    def give_back(self) -> None:
        """Give the env inside its own values again."""
        restore_physics(self.unwrapped)

    def close(self) -> None:
        """Give the env inside its own values again, and close it."""
        self.give_back()
        remove_taps(self.inner)
        self.inner.close()


class Checked(Vary):
    """`Vary` for an env whose trials have been run, which spends no step on them again."""

    def __init__(self, env: Any, ranges: Ranges, findings: TrialFindings | None = None) -> None:
        self._open(env, ranges, {}, findings or TrialFindings())


class _PolicyOfTheEnv:
    """The `default_policy` of whichever env a `Vary` holds now."""

    def __init__(self, varied: Vary) -> None:
        self._varied = varied
        self._policy: Policy | None = None

    def reset(self) -> None:
        self._policy = None

    def __call__(self, observation: Any) -> Any:
        if self._policy is None:
            self._policy = as_policy(env_attribute(self._varied.inner, "default_policy"))
            self._policy.reset()
        return self._policy(observation)
