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
from safegym.helpers.files import PathLike
from safegym.helpers.objects import behaviour_parts, fingerprint, is_a, walk
from safegym.helpers.validation import Array, integer
from safegym.policies.base import Memory, Policy
from safegym.policies.sb3_files import frozen, load_model, load_statistics, looks_normalised

_HARMLESS_WRAPPERS = ("VecMonitor", "VecTransposeImage", "VecCheckNan", "VecVideoRecorder", "VecPACSafety")


class SB3Policy(Policy):
    """An SB3 model, with the vector wrappers that stand between it and the env.

    Loading a `.zip` or a statistics file runs the pickled code in it: open only files that you trust.

    Args:
        model: A model, its `policy`, or the path of a `.zip`, whose algorithm is detected.
        deterministic: False samples actions, with fresh gSDE noise or a fresh ε coin for each one.
        vecnormalize: A `VecNormalize` or its file. None takes the one in the model's env, if any.
            The statistics are never updated.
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
        self.model = load_model(model) if isinstance(model, str | os.PathLike) else model
        self.network = self.model.policy if is_a(self.model, "stable_baselines3", "BaseAlgorithm") else self.model
        if not is_a(self.network, "stable_baselines3", "BasePolicy"):
            raise ArgumentError(f"model={model!r:.200} is not an SB3 model: pass a model, its policy or a .zip.")
        self.deterministic = bool(deterministic)
        self.name = f"{type(self.model).__name__} ({'deterministic' if deterministic else 'stochastic'})"
        found_statistics, found_frames = _vector_wrappers(getattr(self.model, "env", None))
        if isinstance(vecnormalize, str | os.PathLike):
            vecnormalize = load_statistics(vecnormalize)
        self.statistics = found_statistics if vecnormalize is None else vecnormalize
        self.frames = found_frames if frame_stack is None else integer("frame_stack", frame_stack)
        if self.statistics is not None and not is_a(self.statistics, "stable_baselines3", "VecNormalize"):
            raise ArgumentError(f"vecnormalize={vecnormalize!r:.200} is not a VecNormalize: pass one, or its file.")
        if self.statistics is None and looks_normalised(self.model):
            warnings.warn(
                "This model looks trained under VecNormalize, and without its statistics it is another policy. "
                "Pass SB3Policy(model, vecnormalize=...) or --vecnormalize.",
                SafeGymWarning,
                stacklevel=2,
            )
        self._weights = list(self.network.parameters())

    @property
    def _exploration_rate(self) -> float:
        return 0.0 if self.deterministic else float(getattr(self.model, "exploration_rate", 0.0))

    def _normalised(self, observations: Any, stacked: bool) -> Any:
        if self.statistics is None:
            return observations
        # VecNormalize may stand on either side of VecFrameStack; the shape of its statistics tells which.
        after_stacking = self.statistics.observation_space.shape == self.network.observation_space.shape
        return self.statistics.normalize_obs(observations) if stacked == after_stacking else observations

    def act(self, observations: Any, memory: Memory) -> tuple[Array, Memory]:
        observations = self._normalised(observations, stacked=False)
        count = len(next(iter(observations.values())) if isinstance(observations, Mapping) else observations)
        kept: list[Array] = []
        if self.frames > 1:
            # VecFrameStack joins frames on the last axis, and pads the start of an episode with zeros.
            shape = (*observations.shape[:-1], observations.shape[-1] * (self.frames - 1))
            size = int(np.prod(shape[1:]))
            earlier = np.zeros(shape) if memory is None else memory[:, :size].reshape(shape)
            memory = None if memory is None else memory[:, size:]
            joined = np.concatenate([earlier.astype(observations.dtype), observations], axis=-1)
            kept.append(joined[..., observations.shape[-1] :].reshape(count, -1))
            observations = joined
        actions, hidden = self._decide(self._normalised(observations, stacked=True), memory, count)
        kept += [np.swapaxes(part, 0, 1).reshape(count, -1) for part in hidden or ()]
        return actions, np.hstack(kept) if kept else None

    def _decide(self, observations: Any, memory: Memory, count: int) -> tuple[Array, Any]:
        hidden = None
        if memory is not None and memory.size:
            layers = self.network.lstm_hidden_state_shape[0]
            hidden = tuple(np.swapaxes(part.reshape(count, layers, -1), 0, 1) for part in np.hsplit(memory, 2))
        actor = getattr(self.network, "actor", self.network)
        if not self.deterministic and getattr(actor, "use_sde", False):
            actor.reset_noise(count)  # otherwise gSDE gives every row, and every call, the same noise
        actions, hidden = self.network.predict(observations, hidden, None, self.deterministic)
        if self._exploration_rate:
            # DQN's own predict flips one coin for the whole batch.
            space = self.network.action_space
            exploring = np.random.random(count) < self._exploration_rate
            actions = np.where(exploring, space.start + np.random.randint(space.n, size=count), actions)
        return actions, hidden

    def is_batch(self, observation: Any) -> bool:
        space = self.network.observation_space
        if isinstance(observation, Mapping):
            key = next(iter(observation))
            observation, space = observation[key], space[key]
        return np.ndim(observation) > len(space.shape)

    def bound_to(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> Policy:
        self._check_spaces(observation_space, action_space)
        if not all(weight.isfinite().all() for weight in self._weights):  # DQN would turn NaN into action 0
            raise ArgumentError(f"The weights of {self.name} hold NaN or infinity. Use an earlier checkpoint.")
        # Sampling gets a frozen copy, so the user's model keeps its mode, its gSDE noise and its statistics.
        tensors = (value for _, value in walk(self.network, "policy") if is_a(value, "torch", "Tensor"))
        memo: dict[int, Any] = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
        twin = copy.copy(self)
        twin.network = copy.deepcopy(self.network, memo)
        twin.network.set_training_mode(False)
        twin.network.set_training_mode = bool  # does nothing; `predict` would walk every layer again in each call
        twin.model = types.SimpleNamespace(exploration_rate=self._exploration_rate)
        twin.statistics = None if self.statistics is None else frozen(copy.deepcopy(self.statistics))
        twin._weights = []
        return twin

    def _check_spaces(self, observation_space: gym.Space[Any], action_space: gym.Space[Any]) -> None:
        expected, given = _layout(self.network.observation_space), _layout(observation_space)
        if self.frames > 1:
            if not isinstance(observation_space, gym.spaces.Box) or len(given) > 2:
                raise ArgumentError(
                    f"frame_stack={self.frames} works on vector observations, not {observation_space}. "
                    "Train and certify with Gymnasium's FrameStackObservation."
                )
            given = (*given[:-1], given[-1] * self.frames)
        channels_last = isinstance(observation_space, gym.spaces.Box) and len(given) == 3
        if expected != given and not (channels_last and expected == (given[2], given[0], given[1])):
            raise ArgumentError(
                f"The model observes {self.network.observation_space}, but the env gives {observation_space}. "
                "Use the env and wrappers that it was trained on, with frame_stack=N for a VecFrameStack."
            )
        if self.network.action_space != action_space and repr(self.network.action_space) != repr(action_space):
            raise ArgumentError(
                f"The model acts in {self.network.action_space}, but the env takes {action_space}. "
                "Use the env and action wrappers that it was trained on."
            )
        known = None if self.statistics is None else self.statistics.observation_space
        if (
            known is not None
            and repr(known) != repr(observation_space)
            and not (self.frames > 1 and _layout(known) == expected)
        ):
            raise ArgumentError(
                f"The VecNormalize statistics are of {known}, but the env gives {observation_space}. "
                "Pass the statistics that were saved with this model."
            )

    def fingerprint(self) -> str:
        statistics = None if self.statistics is None else dict(behaviour_parts(self.statistics))
        space = self.network.action_space
        limits = (space.low, space.high) if isinstance(space, gym.spaces.Box) else None
        return fingerprint((self.network, limits, statistics, self.frames, self.deterministic, self._exploration_rate))

    def revision(self) -> object:
        moments = getattr(self.statistics, "__dict__", {}).get("obs_rms")
        counts = (
            [part.count for part in moments.values()] if isinstance(moments, dict) else getattr(moments, "count", 0)
        )
        return [weight._version for weight in self._weights], counts, self._exploration_rate

    def __deepcopy__(self, memo: dict[int, Any]) -> "SB3Policy":
        return self  # Gymnasium copies an env's spec, which holds the wrapper's policy


def _layout(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _layout(part) for key, part in space.items()}
    return space.shape if isinstance(space, gym.spaces.Box) else (repr(space),)


def _vector_wrappers(env: Any) -> tuple[Any, int]:
    statistics, frames = None, 1
    while is_a(env, "stable_baselines3", "VecEnvWrapper"):
        if is_a(env, "stable_baselines3", "VecNormalize"):
            statistics = env
        elif is_a(env, "stable_baselines3", "VecFrameStack"):
            frames = env.stacked_obs.n_stack
        elif type(env).__name__ not in _HARMLESS_WRAPPERS:
            raise ArgumentError(
                f"The model's env has the vector wrapper {type(env).__name__}, which safegym cannot apply. "
                "Put an equal Gymnasium wrapper on the env, and pass the model's .zip or its .policy."
            )
        env = env.venv
    return statistics, frames
