"""Whether a certificate is about a given env and policy."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from safegym.policies.base import Policy
from safegym.policies.identity import policy_difference
from safegym.problem.provenance import Provenance
from safegym.simulators.identity import live_env_difference
from safegym.simulators.live import LiveEnvs
from safegym.simulators.vary import ranges_as_a_wrapper


def _recorded_env(provenance: Provenance) -> Mapping[str, Any]:
    """The env's description. Before format version 4, only the ranges said whether `Vary` drew whole numbers."""
    described: Mapping[str, Any] = provenance["env"]
    wrappers = list(described["wrappers"])
    classes = [wrapper["class"] for wrapper in wrappers]
    if "ranges" in provenance and "Vary" in classes:
        wrappers[classes.index("Vary")] = ranges_as_a_wrapper(provenance["ranges"])
    return {**described, "wrappers": wrappers}


def _time_limit_difference(provenance: Provenance, time_limit: int | None) -> str | None:
    if provenance["method"]["name"] == "Episodes" and provenance["time_limit"] != time_limit:
        return f"episodes with the time limit {provenance['time_limit']}, not {time_limit}"
    return None


def system_difference(provenance: Provenance, env: Any, time_limit: int | None) -> str | None:
    """The env that a certificate was made for, if it is not this one, which is in use. Recorded data fits any."""
    if provenance["env"] is None:
        return None
    return live_env_difference(_recorded_env(provenance), env) or _time_limit_difference(provenance, time_limit)


def mismatch(provenance: Provenance, env: Any, policy: Policy | None, time_limit: int | None) -> str | None:
    """What a certificate was made for, if that is not this env in use and this policy."""
    if provenance["env"] is None:
        return None
    if difference := system_difference(provenance, env, time_limit):
        return difference
    if policy is None and env.action_space == gym.spaces.Discrete(1):
        return None  # with one action to take, all policies are the same
    return policy_difference(provenance, policy)


def problem_mismatch(provenance: Provenance, live: LiveEnvs) -> str | None:
    """What a certificate was made for, if that is not the env and the policy of an open problem."""
    if provenance["env"] is None:
        return None
    return (
        live.difference_from(_recorded_env(provenance))
        or _time_limit_difference(provenance, live.time_limit)
        or policy_difference(provenance, live.problem.given_policy)
    )
