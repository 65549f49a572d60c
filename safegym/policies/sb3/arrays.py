"""A plain SB3 network and its statistics as NumPy arrays, which act many times faster and need no torch.

They work in double precision and round to single, so an action does not depend on the batch that it is in.
"""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import special

from safegym.utils.classes import package_of
from safegym.utils.validation import Array

LIBRARIES = ("stable_baselines3", "sb3_contrib")
_ACTOR_CRITIC = ("mlp_extractor.policy_net", "action_net")
_SQUASHED_GAUSSIAN = ("actor.latent_pi", "actor.mu", "tanh")
# For each class of policy, the parts that lead from the observation to a deterministic action.
_PATHS = {
    "ActorCriticPolicy": _ACTOR_CRITIC,
    "SACPolicy": _SQUASHED_GAUSSIAN,
    "TQCPolicy": _SQUASHED_GAUSSIAN,
    "TD3Policy": ("actor.mu",),
    "DQNPolicy": ("q_net.q_net",),
    "QRDQNPolicy": ("quantile_net.quantile_net",),
    "ARSPolicy": ("action_net",),
    "ARSLinearPolicy": ("action_net",),
}


@dataclass(frozen=True)
class ArrayNetwork:
    """Has the `predict` of a policy in deterministic mode. A layer is a matrix with its bias, limits, or tanh."""

    layers: tuple[tuple[str, Any, Any], ...]
    observation_space: Any
    action_space: Any
    squashes: bool

    def predict(self, observations: Array, *_: object) -> tuple[Array, None]:
        values = observations.reshape(len(observations), -1).astype(np.float32).astype(float)
        for kind, first, second in self.layers:
            if kind == "linear":
                values = values @ first
                values += second
            elif kind == "tanh":
                values = 2 * special.expit(2 * values) - 1  # NumPy's own takes thrice as long on most processors
            else:
                np.minimum(np.maximum(values, first, out=values), second, out=values)
        space = self.action_space
        if isinstance(space, gym.spaces.Discrete):  # with quantiles, their mean decides
            return values.reshape(len(values), -1, space.n).sum(axis=1).argmax(axis=1), None
        actions = values.astype(np.float32).reshape(-1, *space.shape)
        if self.squashes:
            return space.low + 0.5 * (actions + 1) * (space.high - space.low), None
        return np.minimum(np.maximum(actions, space.low), space.high), None


@dataclass(frozen=True)
class ArrayStatistics:
    """Has the `normalize_obs` of a `VecNormalize`."""

    mean: Array
    deviation: Array
    limit: float
    observation_space: Any

    def normalize_obs(self, observations: Array) -> Array:
        scaled = (observations - self.mean) / self.deviation
        return np.asarray(np.minimum(np.maximum(scaled, -self.limit), self.limit), dtype=np.float32)


def _is_plain(module: Any) -> bool:
    """Whether a torch module does just what its library wrote: no subclass, hook or replaced method."""
    replaced = any(callable(getattr(type(module), name, None)) and name != "set_training_mode" for name in vars(module))
    known = package_of(type(module)) in (*LIBRARIES, "torch")
    return known and not (replaced or module._forward_hooks or module._forward_pre_hooks)


def _layer(module: Any) -> tuple[str, Any, Any] | None:
    match type(module).__name__:
        case "Linear":
            bias = 0.0 if module.bias is None else module.bias.detach().cpu().double().numpy()
            return "linear", module.weight.detach().cpu().double().numpy().T.copy(), bias
        case "Tanh":
            return "tanh", None, None
        case "ReLU":
            return "limits", 0.0, np.inf
        case "Hardtanh":
            return "limits", module.min_val, module.max_val
    return None


def array_network(network: Any) -> ArrayNetwork | None:
    """The network as arrays, if it is a plain multilayer perceptron from a Box to a Box or a Discrete."""
    path, observed, acting = _PATHS.get(type(network).__name__), network.observation_space, network.action_space
    extractors = {
        type(module).__name__ for name, module in network.named_modules() if name.endswith("features_extractor")
    }
    spaces_fit = (
        isinstance(observed, gym.spaces.Box)
        and len(observed.shape) < 3
        and isinstance(acting, gym.spaces.Box | gym.spaces.Discrete)
    )
    if (
        path is None
        or not spaces_fit
        or extractors != {"FlattenExtractor"}
        or not all(map(_is_plain, network.modules()))
    ):
        return None
    layers: list[Any] = []
    for name in (*path, "tanh") if path == _ACTOR_CRITIC and network.squash_output else path:
        modules = [] if name == "tanh" else network.get_submodule(name).modules()
        found = [_layer(module) for module in modules if type(module).__name__ != "Sequential"]
        layers += [("tanh", None, None)] if name == "tanh" else found
    known = tuple(layer for layer in layers if layer)
    return ArrayNetwork(known, observed, acting, bool(network.squash_output)) if len(known) == len(layers) else None


def array_statistics(statistics: Any) -> ArrayStatistics | None:
    """A plain `VecNormalize` of Box observations as arrays."""
    if (
        package_of(type(statistics)) not in LIBRARIES
        or "normalize_obs" in vars(statistics)
        or isinstance(statistics.obs_rms, dict)
    ):
        return None
    moments = statistics.obs_rms
    return ArrayStatistics(
        moments.mean.copy(),
        np.sqrt(moments.var + statistics.epsilon),
        statistics.clip_obs,
        statistics.observation_space,
    )
