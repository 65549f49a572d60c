"""A learned safety filter: it changes an action where a failure is likely, and reads the observation alone.

No guarantee depends on this fit. The filtered policy is certified afterwards, as any other is.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from safegym.models.learners import trained_network
from safegym.models.scorers import Network
from safegym.utils.validation import Array

DISCOUNT = 0.99  # of a failure, for each step that lies before it
THRESHOLD = 0.01  # the risk below which no action is changed
_MOVE = 0.6  # of its half-range: how far a continuous action is moved
_PROBE = 0.3  # of its half-range: the step of the differences that give the risk's gradient
_RISK_NETWORKS = 3
_NETWORK: dict[str, Any] = {"hidden": (64, 64), "updates": 4000, "step_size": 0.01}
# A few dozen failures are all that there is to learn from, so the fit of the risk is smoothed.
_RISK_NETWORK: dict[str, Any] = {"updates": 2000, "blur": 0.25, "decay": 0.1}
_STEPS_AN_UPDATE = 10  # at least, which keeps the fits of a small budget short


@dataclasses.dataclass(frozen=True, eq=False)
class Actions:
    """The actions that an env takes, with one a row of numbers.

    Attributes:
        low, high: The limits of each number, which are included.
        is_discrete: Whether an action is one whole number that names a choice.
    """

    low: Array
    high: Array
    is_discrete: bool

    @functools.cached_property
    def choices(self) -> Array:
        """All discrete actions."""
        return np.arange(self.low[0], self.high[0] + 1)[:, None]

    @property
    def half_range(self) -> Array:
        """Half of the distance between the limits."""
        return np.asarray((self.high - self.low) / 2)

    def encoded(self, actions: Array) -> Array:
        """Actions as a network reads them."""
        if self.is_discrete:
            return np.asarray(actions == self.choices.T, dtype=float)
        return np.asarray(actions.clip(self.low, self.high))


@dataclasses.dataclass(frozen=True, eq=False)
class ActionFilter:
    """Picks the action whose predicted next observation has the lowest risk, wherever the risk is not small.

    Attributes:
        risk_networks: Their mean output is the log-odds of the risk, which is a failure discounted by its distance.
        change_network: From an observation and an action, it gives the change of the observation.
    """

    actions: Actions
    risk_networks: Sequence[Network]
    change_network: Network

    @property
    def dimension(self) -> int:
        """The numbers in an observation."""
        return len(self.risk_networks[0].center)

    def log_odds(self, observations: Array) -> Array:
        """The log-odds of the risk of one observation, or of each row."""
        outputs = self.risk_networks[0](observations)
        for network in self.risk_networks[1:]:
            outputs = outputs + network(observations)
        return np.asarray(outputs[..., 0] / len(self.risk_networks))

    def is_risky(self, observations: Array) -> Array:
        """Whether the risk of each row is above the threshold."""
        log_odds = self.log_odds(observations[0])[None] if len(observations) == 1 else self.log_odds(observations)
        return np.asarray(log_odds > special.logit(THRESHOLD))

    def _log_odds_after(self, observations: Array, actions: Array) -> Array:
        """The risk after each of several actions. `actions` has the shape (observations, actions of each, numbers)."""
        count, each, width = actions.shape
        repeated = np.repeat(observations, each, axis=0)
        inputs = np.hstack([repeated, self.actions.encoded(actions.reshape(-1, width))])
        return self.log_odds(repeated + self.change_network(inputs)).reshape(count, each)

    def safer_actions(self, observations: Array, proposed: Array) -> Array:
        """For risky observations, the actions to take. One that cannot be bettered stays as it was proposed."""
        if self.actions.is_discrete:
            choices = np.broadcast_to(self.actions.choices, (len(proposed), *self.actions.choices.shape))
            options = np.concatenate([proposed[:, None], choices], axis=1)  # the first wins a tie
            return np.asarray(options[np.arange(len(proposed)), self._log_odds_after(observations, options).argmin(1)])

        low, high, half_range = self.actions.low, self.actions.high, self.actions.half_range
        center = proposed.clip(low, high)
        probes = _PROBE * np.diag(half_range)
        above = self._log_odds_after(observations, center[:, None] + probes)
        below = self._log_odds_after(observations, center[:, None] - probes)
        gradient = above - below
        length = np.linalg.norm(gradient, axis=1, keepdims=True)
        moved = (center - _MOVE * half_range * gradient / np.maximum(length, 1e-12)).clip(low, high)
        return np.where((moved != center).any(axis=1, keepdims=True) & np.isfinite(length), moved, proposed)

    def to_dict(self) -> dict[str, Any]:
        """The filter as plain data."""
        return {
            "low": self.actions.low.tolist(),
            "high": self.actions.high.tolist(),
            "is_discrete": self.actions.is_discrete,
            "risk_networks": [network.to_dict() for network in self.risk_networks],
            "change_network": self.change_network.to_dict(),
        }

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "ActionFilter":
        """The inverse of `to_dict`."""
        return ActionFilter(
            Actions(np.array(stored["low"]), np.array(stored["high"]), stored["is_discrete"]),
            [Network.from_dict(network) for network in stored["risk_networks"]],
            Network.from_dict(stored["change_network"]),
        )


def _trained(inputs: Array, targets: Array, rng: np.random.Generator, **options: Any) -> Network:
    options = _NETWORK | options
    options["updates"] = min(options["updates"], max(100, len(inputs) // _STEPS_AN_UPDATE))
    return trained_network(inputs, targets, rng, **options)


def _change_network(inputs: Array, changes: Array, rng: np.random.Generator) -> Network:
    mean = changes.mean(axis=0)
    scale = np.maximum(changes.std(axis=0), 1e-12)
    network = _trained(inputs, (changes - mean) / scale, rng, classify=False)
    weights, bias = network.layers[-1]
    return dataclasses.replace(network, layers=(*network.layers[:-1], (weights * scale, bias * scale + mean)))


def fit_filter(
    actions: Actions, observations: Array, taken: Array, lengths: Array, failed: Array, rng: np.random.Generator
) -> ActionFilter | None:
    """Fit a filter to some episodes. None if they show no failure, or no step with its next observation.

    Args:
        observations, taken: What the policy saw at each step, and the action there, episode after episode.
        lengths, failed: For each episode, its steps up to its first failure, and whether it had one.
    """
    steps_left = np.repeat(np.cumsum(lengths), lengths) - 1 - np.arange(len(observations))
    risks = np.repeat(failed, lengths) * DISCOUNT**steps_left
    usable = np.isfinite(observations).all(axis=1) & np.isfinite(taken).all(axis=1)
    followed = np.flatnonzero((steps_left > 0) & usable & np.roll(usable, -1))
    if not (risks[usable].any() and len(followed)):
        return None
    risk_networks = [
        _trained(observations[usable], risks[usable], rng, classify=True, **_RISK_NETWORK)
        for _ in range(_RISK_NETWORKS)
    ]
    inputs = np.hstack([observations[followed], actions.encoded(taken[followed])])
    changes = observations[followed + 1] - observations[followed]
    return ActionFilter(actions, risk_networks, _change_network(inputs, changes, rng))
