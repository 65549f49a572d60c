"""Stable-Baselines3 models as policies. Torch and SB3 are imported only when one is used."""

import copy
import os
import types
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError, SafeGymWarning
from safegym.introspection.fingerprints import behaviour_parts
from safegym.introspection.objects import PLAIN, walk
from safegym.policies.base import Masked, Memory, Policy, stack
from safegym.policies.sb3.arrays import array_network, array_statistics
from safegym.policies.sb3.files import (
    check_has_seen_data,
    frozen,
    load_model,
    load_statistics,
    looks_normalised,
    own_statistics,
)
from safegym.policies.sb3.wrappers import actions_in_sb3, is_overridden, vector_wrappers
from safegym.simulators.layers import layers
from safegym.simulators.noise import Noise
from safegym.utils.arrays import to_numpy
from safegym.utils.classes import is_a
from safegym.utils.files import PathLike
from safegym.utils.validation import Array, integer

_TRIAL_STEPS = 12
MISSING_STATISTICS = (
    "This model looks trained under VecNormalize, and came without its statistics. If it was, it is another policy "
    "without them: pass SB3Policy(model, vecnormalize=...) or --vecnormalize. If not, pass vecnormalize=False or "
    "--vecnormalize none."
)


class SB3Policy(Policy):
    """An SB3 model, with the vector wrappers that stand between it and the env.

    Loading a `.zip` or a statistics file runs the pickled code in it: open only files that you trust.

    Args:
        model: A model of SB3 or SBX, its `policy`, or the path of a `.zip`, whose algorithm is detected.
        deterministic: False samples actions, with fresh gSDE noise or a fresh ε coin for each one.
        vecnormalize: A `VecNormalize` or its file; the statistics are never updated. None takes the one in the
            model's env or beside its checkpoint, if any. False says that the model was trained without.
        frame_stack: The `n_stack` of a `VecFrameStack`. None takes the one in the model's env, if any.
    """

    batched = costly = True

    def __init__(
        self,
        model: Any,
        deterministic: bool = True,
        *,
        vecnormalize: Any | PathLike | None = None,
        frame_stack: int | None = None,
    ) -> None:
        self.model, named_statistics = model, vecnormalize
        if isinstance(model, str | os.PathLike):
            self.model = load_model(model)
            vecnormalize = own_statistics(model) if vecnormalize is None else vecnormalize
        self.network = self.model.policy if is_a(self.model, "stable_baselines3", "BaseAlgorithm") else self.model
        if not is_a(self.network, "stable_baselines3", "BasePolicy"):
            raise ArgumentError(f"model={model!r:.200} is not an SB3 model: pass a model, its policy or a .zip.")
        self.deterministic = bool(deterministic)
        self.name = f"{type(self.model).__name__} ({'deterministic' if deterministic else 'stochastic'})"
        self.needs_masks = is_a(self.network, "sb3_contrib", "MaskableActorCriticPolicy")
        # A predict of the user's own may do anything, so it is called as it is, one observation at a time.
        self._has_own_predict = self.model is not self.network and is_overridden(self.model, "predict")
        self.costly = not self._has_own_predict
        self._adopt_wrappers(vecnormalize, frame_stack)
        if self.statistics is None and vecnormalize is not False and looks_normalised(self.model):
            self.notes = (MISSING_STATISTICS,)
            warnings.warn(MISSING_STATISTICS, SafeGymWarning, stacklevel=2)
        files = {"policy": model, "vecnormalize": "none" if vecnormalize is False else vecnormalize}
        self.origin = {name: os.fspath(file) for name, file in files.items() if isinstance(file, str | os.PathLike)}
        self.origin = ({} if self.statistics is None else {"vecnormalize": "STATISTICS"}) | self.origin
        if named_statistics is None and vecnormalize is not None:
            del self.origin["vecnormalize"]  # each checkpoint finds its own again, also in a command that names many
        self.origin |= {"frame_stack": self.frames} if self.frames > 1 else {}
        self._weights = list(self.network.parameters())

    def _adopt_wrappers(self, vecnormalize: Any, frame_stack: int | None) -> None:
        found = vector_wrappers(getattr(self.model, "env", None))
        statistics, frames = (
            next((wrapper for wrapper in found if is_a(wrapper, "stable_baselines3", kind)), None)
            for kind in ("VecNormalize", "VecFrameStack")
        )
        self.statistics = statistics
        if vecnormalize is not None and vecnormalize is not False:
            self.statistics = (
                load_statistics(vecnormalize) if isinstance(vecnormalize, str | os.PathLike) else vecnormalize
            )
            if not is_a(self.statistics, "stable_baselines3", "VecNormalize"):
                raise ArgumentError(f"vecnormalize={vecnormalize!r:.200} is not a VecNormalize: pass one, or its file.")
            if vars(self.statistics).get("venv") is None:  # it was unpickled, and lacks what a copy of it needs
                unpickled, self.statistics = self.statistics, object.__new__(type(self.statistics))
                vars(self.statistics).update(vars(unpickled))
                frozen(self.statistics)
            check_has_seen_data(self.statistics)
        self.frames = (
            integer("frame_stack", frame_stack)
            if frame_stack is not None
            else frames.stacked_obs.n_stack
            if frames
            else 1
        )
        self._stacks_first_axis = False
        self._live_wrappers = found if self.statistics is statistics and frame_stack is None else None
        if frames and getattr(frames.stacked_obs, "channels_first", False) and len(frames.observation_space.shape) > 1:
            transposed = any(
                is_a(wrapper, "stable_baselines3", "VecTransposeImage") for wrapper in found[: found.index(frames)]
            )
            self._stacks_first_axis = not transposed

    @property
    def _jax_states(self) -> list[Any]:
        """Where SBX keeps the weights that act. Torch sees none of them."""
        states = (getattr(self.network, name, None) for name in ("actor_state", "qf_state"))
        return [state for state in states if hasattr(state, "params")][:1]

    @property
    def _exploration_rate(self) -> float:
        return 0.0 if self.deterministic else float(getattr(self.model, "exploration_rate", 0.0))

    @property
    def _normalises_after_stacking(self) -> bool:
        """VecNormalize may stand on either side of VecFrameStack; the shape of its statistics tells which."""
        shape = self.network.observation_space.shape
        return self.statistics is not None and bool(self.statistics.observation_space.shape == shape)

    def _normalised(self, observations: Any, stacked: bool) -> Any:
        if self.statistics is None or stacked != self._normalises_after_stacking:
            return observations
        return self.statistics.normalize_obs(observations)

    def _stacked(self, observations: Array, memory: Memory) -> tuple[Array, Array, Memory]:
        """The joined frames, those to keep, and the rest of the memory. An episode's start is padded with zeros."""
        latest = np.moveaxis(observations, 1, -1) if self._stacks_first_axis else observations
        shape = (*latest.shape[:-1], latest.shape[-1] * (self.frames - 1))
        size = int(np.prod(shape[1:]))
        earlier = np.zeros(shape) if memory is None else memory[:, :size].reshape(shape)
        joined = np.concatenate([earlier.astype(latest.dtype), latest], axis=-1)
        kept, rest = (
            joined[..., latest.shape[-1] :].reshape(len(latest), -1),
            None if memory is None else memory[:, size:],
        )
        return np.moveaxis(joined, -1, 1) if self._stacks_first_axis else joined, kept, rest

    def has_memory(self, observation: Any) -> bool:
        return self.frames > 1 or hasattr(self.network, "lstm_hidden_state_shape")

    def act(self, observations: Any, memory: Memory) -> tuple[Array, Memory]:
        observations, masks = observations if isinstance(observations, Masked) else (observations, None)
        observations, kept = self._normalised(observations, stacked=False), []
        count = len(next(iter(observations.values())) if isinstance(observations, dict) else observations)
        if self.frames > 1:
            observations, frames, memory = self._stacked(observations, memory)
            kept.append(frames)
        hidden = None
        if memory is not None and memory.size:
            depth = self.network.lstm_hidden_state_shape[0]
            hidden = tuple(np.swapaxes(part.reshape(count, depth, -1), 0, 1) for part in np.hsplit(memory, 2))
        decide = self._decide_by_own_predict if self._has_own_predict else self._decide
        actions, hidden = decide(self._normalised(observations, stacked=True), hidden, masks, count)
        kept += [np.swapaxes(part, 0, 1).reshape(count, -1) for part in hidden or ()]
        return actions, np.hstack(kept) if kept else None

    def _refresh_noise(self, count: int) -> None:
        actor = getattr(self.network, "actor", self.network)
        if not self.deterministic and getattr(actor, "use_sde", False):
            actor.reset_noise(count)  # otherwise gSDE gives every row, and every call, the same noise

    def _decide(self, observations: Any, hidden: Any, masks: Any, count: int) -> tuple[Array, Any]:
        self._refresh_noise(count)
        masking = {} if masks is None else {"action_masks": masks}
        actions, hidden = self.network.predict(observations, hidden, None, self.deterministic, **masking)
        if self._exploration_rate:
            # DQN's own predict flips one coin for the whole batch.
            space = self.network.action_space
            exploring = np.random.random(count) < self._exploration_rate
            actions = np.where(exploring, space.start + np.random.randint(space.n, size=count), actions)
        return actions, hidden

    def _decide_by_own_predict(self, observations: Any, hidden: Any, masks: Any, count: int) -> tuple[Array, Any]:
        actions, states = [], []
        for row in range(count):
            self._refresh_noise(1)
            one = (
                {key: part[row] for key, part in observations.items()}
                if isinstance(observations, dict)
                else observations[row]
            )
            options = {} if masks is None else {"action_masks": masks[row]}
            if hidden is not None:
                options["state"] = tuple(part[:, row : row + 1] for part in hidden)
            action, state = self.model.predict(one, deterministic=self.deterministic, **options)
            if state is not None and not hasattr(self.network, "lstm_hidden_state_shape"):
                raise ArgumentError("The model's own predict returns a state. Wrap it in an object with just predict.")
            actions.append(action)
            states.append(state)
        return np.array(actions), states[0] and tuple(
            np.concatenate(parts, axis=1) for parts in zip(*states, strict=True)
        )

    def is_batch(self, observation: Any) -> bool:
        space = self.network.observation_space
        if isinstance(observation, Mapping):
            key = next(iter(observation))
            observation, space = observation[key], space[key]
        return np.ndim(observation) > len(space.shape)

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
        """The quickest frozen copy whose actions a trial shows to be the model's own."""
        self.check_spaces(observation_space, action_space)
        check_has_seen_data(self.statistics)
        if not all(weight.isfinite().all() for weight in self._weights):  # DQN would turn NaN into action 0
            raise ArgumentError(f"The weights of {self.name} hold NaN or infinity. Use an earlier checkpoint.")
        twin = self.without_arrays()
        if self._has_own_predict:
            return twin
        with Noise(policy=twin).borrowed():
            observations, spaces = self._trial_observations(observation_space), (observation_space, action_space)
            # The library's own `model.predict` only passes a deterministic call on to the network.
            expected = actions_in_sb3(twin.network.predict, self._wrappers_in_order(), spaces, observations)
            for candidate in (twin._as_arrays(), twin):
                if candidate and candidate._repeats(observations, expected):
                    return candidate
        raise ArgumentError(
            f"Behind its own vector wrappers, {self.name} acts otherwise than safegym makes it act. Put equal "
            "Gymnasium wrappers on the env, and pass the model's .zip or its .policy."
        )

    def without_arrays(self) -> "SB3Policy":
        """A frozen copy that torch runs."""
        twin = copy.copy(self)
        twin.statistics = None if self.statistics is None else frozen(copy.deepcopy(self.statistics))
        twin._weights, twin._live_wrappers = [], None
        if not (self._has_own_predict or self._jax_states):
            twin.network = _frozen_network(self.network)
            twin.model = types.SimpleNamespace(exploration_rate=self._exploration_rate)
        return twin

    def behind(self, env: Any) -> "SB3Policy":
        twin = copy.copy(self)
        if any(is_a(layer, "stable_baselines3", "VecNormalize") for layer in layers(env)):
            twin.statistics, twin._live_wrappers, twin.notes = None, None, ()
        if any(is_a(layer, "stable_baselines3", "VecFrameStack") for layer in layers(env)):
            twin.frames, twin._live_wrappers = 1, None
        return twin

    def _as_arrays(self) -> "SB3Policy | None":
        twin = copy.copy(self)
        twin.runs_as_arrays = True
        twin.network = array_network(self.network) if self.deterministic else None
        normalises = self.statistics is not None and self.statistics.norm_obs
        twin.statistics = array_statistics(self.statistics) if normalises else None
        return twin if twin.network and (twin.statistics or not normalises) else None

    def _wrappers_in_order(self) -> list[Any]:
        if self._live_wrappers is not None:
            return self._live_wrappers
        frames, statistics = [self.frames] * (self.frames > 1), [] if self.statistics is None else [self.statistics]
        return [*frames, *statistics] if statistics and self._normalises_after_stacking else [*statistics, *frames]

    def _trial_observations(self, space: gym.Space[Any]) -> list[Any]:
        space = copy.deepcopy(space)
        space.seed(0)
        if isinstance(space, gym.spaces.Box) and space.dtype.kind == "f":  # its limits may be far from any real value
            drawn = np.random.default_rng(0).normal(0, 0.5, (_TRIAL_STEPS, *space.shape))
            return list(np.clip(drawn, space.low, space.high).astype(space.dtype))
        return [space.sample() for _ in range(_TRIAL_STEPS)]

    def _repeats(self, observations: list[Any], expected: list[Any]) -> bool:
        tried, memory = copy.copy(self), None
        tried.deterministic = True
        for observation, action in zip(observations, expected, strict=True):
            actions, memory = tried.act(stack([observation, observation]), memory)
            if not np.allclose(actions, action, rtol=1e-3, atol=1e-4):
                return False
        return True

    def check_spaces(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> None:
        """Refuse an env whose observations or actions have other shapes than the model and its statistics take."""
        expected, given = _layout(self.network.observation_space), _layout(observation_space)
        unstacked = given
        if self.frames > 1:
            if not isinstance(observation_space, gym.spaces.Box):
                raise ArgumentError(
                    f"frame_stack={self.frames} works on a Box, not {observation_space}. "
                    "Train and certify with Gymnasium's FrameStackObservation."
                )
            given = (
                (given[0] * self.frames, *given[1:])
                if self._stacks_first_axis
                else (*given[:-1], given[-1] * self.frames)
            )
        if not _fits(expected, given):
            raise ArgumentError(
                f"The model observes {self.network.observation_space}, but the env gives {observation_space}. "
                "Use the env and wrappers that it was trained on, with frame_stack=N for a VecFrameStack."
            )
        if self.network.action_space != action_space and repr(self.network.action_space) != repr(action_space):
            raise ArgumentError(
                f"The model acts in {self.network.action_space}, but the env takes {action_space}. "
                "Use the env and action wrappers that it was trained on."
            )
        if self.statistics is not None and _layout(self.statistics.observation_space) not in (unstacked, given):
            raise ArgumentError(
                f"The VecNormalize statistics are of {self.statistics.observation_space}, but the env gives "
                f"{observation_space}. Pass the statistics that were saved with this model."
            )

    def essence(self) -> object:
        statistics = None if self.statistics is None else dict(behaviour_parts(self.statistics))
        space = self.network.action_space
        limits = (space.low, space.high) if isinstance(space, gym.spaces.Box) else None
        essence: tuple[Any, ...] = (
            self.network,
            limits,
            statistics,
            self.frames,
            self.deterministic,
            self._exploration_rate,
        )
        for state in self._jax_states:
            essence = (*essence, to_numpy(state.params), to_numpy(getattr(state, "batch_stats", None)))
        if not self._has_own_predict:
            return essence
        settings = {
            name: value for name, value in vars(self.model).items() if isinstance(value, PLAIN) and name[0] != "_"
        }
        return essence, type(self.model), vars(self.model).get("predict"), settings

    def revision(self) -> object:
        moments = getattr(self.statistics, "__dict__", {}).get("obs_rms")
        counts = (
            [part.count for part in moments.values()] if isinstance(moments, dict) else getattr(moments, "count", 0)
        )
        return (
            [weight._version for weight in self._weights],
            counts,
            self._exploration_rate,
            [*map(id, self._jax_states)],
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "SB3Policy":
        return self  # Gymnasium copies an env's spec, which holds the wrapper's policy


def _frozen_network(network: Any) -> Any:
    """A copy on the CPU, so that the user's model keeps its mode, its gSDE noise and its device's generator."""
    tensors = (value for _, value in walk(network, "policy") if is_a(value, "torch", "Tensor"))
    memo: dict[int, Any] = {id(tensor): tensor.detach().cpu().clone() for tensor in tensors if not tensor.is_leaf}
    twin = copy.deepcopy(network, memo).to("cpu")
    twin.set_training_mode(False)
    twin.set_training_mode = bool  # does nothing; `predict` would walk every layer again in each call
    return twin


def _layout(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _layout(part) for key, part in space.items()}
    return space.shape if isinstance(space, gym.spaces.Box) else (repr(space),)


def _fits(expected: Any, given: Any) -> bool:
    """Whether two layouts agree, once SB3 has moved the channels of each image to the front."""
    if isinstance(expected, dict) or isinstance(given, dict):
        same_keys = isinstance(expected, dict) and isinstance(given, dict) and expected.keys() == given.keys()
        return same_keys and all(_fits(expected[key], given[key]) for key in expected)
    return bool(expected == given or (len(given) == 3 and expected == (given[2], given[0], given[1])))
