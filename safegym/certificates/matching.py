"""Whether a certificate is about a given env and policy, and whether it still is."""

from collections.abc import Mapping
from typing import Any

from safegym.policies.base import Policy
from safegym.policies.identity import policy_difference
from safegym.simulators.identity import env_difference, live_env_difference
from safegym.simulators.makers import Env


def system_difference(provenance: Mapping[str, Any], env: Any, time_limit: int | None) -> str | None:
    """The env that a certificate was made for, if it is not this one or this description. Recorded data fits any."""
    recorded = provenance["env"]
    if recorded is None:
        return None
    difference = env_difference(recorded, env) if isinstance(env, Mapping) else live_env_difference(recorded, env)
    if not difference and provenance["method"]["name"] == "Episodes" and provenance["time_limit"] != time_limit:
        return f"episodes with the time limit {provenance['time_limit']}, not {time_limit}"
    return difference


def mismatch(
    provenance: Mapping[str, Any], env: Env | Mapping[str, Any], policy: Policy | None, time_limit: int | None
) -> str | None:
    """What a certificate was made for, if that is not this env and policy. Recorded data fits any."""
    if provenance["env"] is None:
        return None
    return system_difference(provenance, env, time_limit) or policy_difference(provenance, policy)
