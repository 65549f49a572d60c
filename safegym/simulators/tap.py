"""Seeing what a base env does beneath its wrappers, without standing between them."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

from safegym.simulators.adapters import Adapter
from safegym.simulators.layers import base_of, five_values, keeps_books, layers
from safegym.simulators.old_gym import with_info
from safegym.utils.classes import package_of
from safegym.utils.validation import Array


class Tap:
    """Takes the place of one env object's `reset` and `step`, so a wrapper still finds the env itself beneath it.

    Attributes:
        last: What the base env last returned.
        steps: Its steps since this was last set to 0.
        state_to_set: A state that the adapter puts in at the next reset.
        read_state: If it is set, it is called just before a reset, and `state_before_reset` keeps what it gave.
        before_reset: What `last` was at the latest reset. Whoever wants to notice a reset sets it to None.
    """

    def __init__(self, env: Any, adapter: Adapter | None) -> None:
        self.base = base_of(env)
        self.adapter = adapter
        self.last: Any = ()
        self.steps = 0
        self.state_to_set: Array | None = None
        self.read_state: Callable[[], Array | None] | None = None
        self.state_before_reset: Array | None = None
        self.before_reset: Any = None
        self.reset_gave: Any = None
        self._earlier = {name: vars(self.base).get(name) for name in ("reset", "step")}
        # The user's own wrapper expects as many values from `step` as the env gives; Gymnasium's expect five.
        above = [layer for layer in layers(env)[:-1] if not keeps_books(layer)]
        self._converts = not above or package_of(type(above[-1])) in ("gymnasium", "safegym")

    def install(self) -> None:
        """Begin to listen."""
        vars(self.base).update(reset=self.reset, step=self.step)

    def remove(self) -> None:
        """Give the env its own `reset` and `step` back."""
        for name, earlier in self._earlier.items():
            if getattr(vars(self.base).get(name), "__self__", None) is not self:
                continue
            if earlier is None:
                del vars(self.base)[name]
            else:
                vars(self.base)[name] = earlier

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Listen for a block, and leave the env as it was."""
        self.install()
        try:
            yield
        finally:
            self.remove()

    def reset(self, *arguments: Any, **kwargs: Any) -> Any:
        """The base env's `reset`. Gymnasium's checker accepts open keywords only under the name `kwargs`."""
        if self.read_state:
            self.state_before_reset = self.read_state()
        self.before_reset = (copy.deepcopy(self.last[0]),) if self.read_state and self.last else ()
        reset = self._earlier["reset"] or type(self.base).reset.__get__(self.base)
        result = reset(*arguments, **kwargs)
        if self.adapter and self.state_to_set is not None:
            result = self.adapter.set_state(self.base, self.state_to_set.copy()), with_info(result)[1]
        self.last = self.reset_gave = with_info(result)
        return result

    def step(self, *arguments: Any, **keywords: Any) -> Any:
        """The base env's `step`."""
        earlier = self._earlier["step"]
        if earlier is None:
            result = type(self.base).step(self.base, *arguments, **keywords)
        else:
            result = earlier(*arguments, **keywords)
        self.last = result
        self.steps += 1
        return five_values(result) if len(result) == 6 and self._converts else result


def remove_taps(env: Any) -> None:
    """Give the base env of a wrapper that is being closed its own `reset` and `step` back."""
    while isinstance(tap := getattr(vars(base_of(env)).get("step"), "__self__", None), Tap):
        tap.remove()
