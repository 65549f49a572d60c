"""What failure means in Gymnasium's own envs."""

from typing import Any

from safegym.utils.classes import is_a, package_of

COST = "info.cost > 0"

_CRASH = "terminated and reward <= -100"
_FALLS = ("HopperEnv", "Walker2dEnv", "AntEnv", "HumanoidEnv", "InvertedPendulumEnv", "InvertedDoublePendulumEnv")
_CONDITIONS = {
    **dict.fromkeys(("CartPoleEnv", "CartPoleVectorEnv", *_FALLS), "terminated"),
    **dict.fromkeys(("LunarLander", "BipedalWalker", "CarRacing"), _CRASH),
    "FrozenLakeEnv": "terminated and reward <= 0",
    "CliffWalkingEnv": "reward == -100",
    "TaxiEnv": "reward == -10",
    "BlackjackEnv": "terminated and reward < 0",
}


def known_condition(base: Any) -> str | None:
    """The failure condition of an unwrapped env, if its class is Gymnasium's own and its arguments leave it true."""
    if is_a(base, "safegym", "Vary"):
        return base.known_condition  # type: ignore[no-any-return]
    if package_of(type(base)) != "gymnasium" or not getattr(base, "_terminate_when_unhealthy", True):
        return None
    if type(base).__name__ == "FrozenLakeEnv" and not _only_the_goal_pays(base):
        return None
    return _CONDITIONS.get(type(base).__name__)


def _only_the_goal_pays(lake: Any) -> bool:
    moves = [
        move for cell, actions in lake.P.items() for found in actions.values() for move in found if move[1] != cell
    ]
    return all((reward > 0) == (lake.desc.flat[cell] == b"G") for _, cell, reward, ends in moves if ends)
