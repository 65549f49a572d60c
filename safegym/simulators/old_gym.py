"""Envs that depart from Gymnasium's API: those of the old `gym` package, and those that take no seed."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from safegym.errors import ArgumentError, SafeGymError
from safegym.simulators.layers import Info, five_values

_LARGE_SEED = 10**6  # no env has so many numbered scenarios


def modern_space(space: Any) -> Any:
    """A space of the old `gym` package as Gymnasium's."""
    if isinstance(space, gym.Space):
        return space
    match type(space).__name__:
        case "Box":
            return gym.spaces.Box(space.low, space.high, dtype=np.dtype(space.dtype).type)
        case "Discrete":
            return gym.spaces.Discrete(space.n, start=getattr(space, "start", 0))
        case "MultiDiscrete":
            return gym.spaces.MultiDiscrete(space.nvec)
        case "MultiBinary":
            return gym.spaces.MultiBinary(space.n)
        case "Dict":
            return gym.spaces.Dict({key: modern_space(part) for key, part in space.spaces.items()})
        case "Tuple":
            return gym.spaces.Tuple(map(modern_space, space.spaces))
    raise ArgumentError(f"The space {space!r:.100} is not known. Give the env spaces from gymnasium.spaces.")


def with_info(result: Any) -> tuple[Any, Any]:
    """What `reset` returned, which may be an observation alone, as an observation and its info."""
    has_info = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping | list)
    return result if has_info else (result, {})


def seeded_reset(env: Any, seed: int | None, **keywords: Any) -> Any:
    """Reset an env of any API, through its `seed` method if `reset` takes none."""
    if seed is not None:
        parameters = inspect.signature(env.reset).parameters
        open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        if "seed" in parameters or (open_ended and not hasattr(env, "seed")):
            keywords["seed"] = seed
        elif hasattr(env, "seed"):
            env.seed(seed)
    return env.reset(**keywords)


class OldGymEnv(gym.Env[Any, Any]):
    """Holds the user's env with all of its own wrappers, and changes only the form of what goes in and out."""

    def __init__(self, held: Any) -> None:
        self.held = held
        self.observation_space = modern_space(held.observation_space)
        self.action_space = modern_space(held.action_space)
        for name in ("safe_set", "unsafe", "default_policy", "state_names", "exclusive", "get_state"):
            if hasattr(held, name):
                setattr(self, name, getattr(held, name))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        return with_info(seeded_reset(self.held, seed, **({"options": options} if options else {})))

    def step(self, action: Any) -> Any:
        return five_values(self.held.step(action))

    def close(self) -> None:
        if hasattr(self.held, "close"):
            self.held.close()


class OptionalSeeds:
    """Gives an env seeds, unless it turns out to take none, or only the numbers of its scenarios."""

    def __init__(self) -> None:
        self.are_refused = False
        self._has_taken_a_large_one = False

    def reset(self, reset: Callable[[int | None], Any], seed: int | None) -> Any:
        """Call `reset` with the seed, or with None if the env refuses seeds."""
        if seed is None or self.are_refused:
            return reset(None)
        try:
            result = reset(seed)
        except SafeGymError:
            raise
        except Exception as error:
            if self._has_taken_a_large_one or not _raises(reset, seed):  # then the seed was not the cause
                raise
            try:
                result = reset(None)
            except Exception:
                raise error from None
            self.are_refused = True
        self._has_taken_a_large_one |= seed > _LARGE_SEED
        return result


def _raises(reset: Callable[[int | None], Any], seed: int) -> bool:
    try:
        reset(seed)
    except Exception:
        return True
    return False
