"""Plain data that cannot be changed, and that still pickles and turns into JSON."""

from collections.abc import Mapping
from typing import Any, NoReturn


class Frozen(dict[str, Any]):
    """A dict that cannot change, whose keys are attributes too. A subclass declares its keys as annotations."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("A certificate cannot be changed.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def frozen(value: Any, kind: type[Frozen] = Frozen) -> Any:
    """Nested mappings and lists as `Frozen` and tuples. The outermost mappings become `kind`."""
    if isinstance(value, list | tuple):
        return tuple([item if type(item) is float else frozen(item, kind) for item in value])  # most are floats
    if isinstance(value, Mapping):
        own_kind = type(value) if isinstance(value, Frozen) and kind is Frozen else kind
        return own_kind({key: frozen(item) for key, item in value.items()})
    return value
