"""What the numbers in the observations of Gymnasium's own envs are. They label pages, plots and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

_LEG = ("hip {} angle", "hip {} speed", "knee {} angle", "knee {} speed", "leg {} contact")
_LANDER = ("x", "y", "x velocity", "y velocity", "angle", "angular velocity", "leg 1 contact", "leg 2 contact")
_WALKER = (
    *("hull angle", "hull angular velocity", "x velocity", "y velocity"),
    *(part.format(leg) for leg in (1, 2) for part in _LEG),
    *(f"lidar {ray}" for ray in range(1, 11)),
)
_ACROBOT = ("cos angle 1", "sin angle 1", "cos angle 2", "sin angle 2", "rate 1 (rad/s)", "rate 2 (rad/s)")
_OBSERVATIONS: dict[str, Sequence[str]] = {
    "CartPole": ("cart position (m)", "cart velocity (m/s)", "pole angle (rad)", "pole rate (rad/s)"),
    "Pendulum": ("cos angle", "sin angle", "rate (rad/s)"),
    "Acrobot": _ACROBOT,
    **dict.fromkeys(("MountainCar", "MountainCarContinuous"), ("position", "velocity")),
    **dict.fromkeys(("LunarLander", "LunarLanderContinuous"), _LANDER),
    **dict.fromkeys(("BipedalWalker", "BipedalWalkerHardcore"), _WALKER),
    **dict.fromkeys(("FrozenLake", "FrozenLake8x8", "CliffWalking"), ("cell",)),
    "Blackjack": ("player's sum", "dealer's card", "usable ace"),
}
# Under these wrappers, each number of the observation still means what it did.
_KEEP_THE_MEANING = {"Vary", "ActionNoise", "ObservationNoise", "ClipAction", "RescaleAction", "StickyAction"}


def observation_names(env: Mapping[str, Any]) -> Sequence[str]:
    """The names for a recorded env. There are none unless it is Gymnasium's, with its observations as they were."""
    if any(wrapper["class"] not in _KEEP_THE_MEANING for wrapper in env["wrappers"]):
        return ()
    return _OBSERVATIONS.get(env["id"].rpartition("-v")[0], ())
