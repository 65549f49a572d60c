"""The methods: samples in, a bound out. Nothing here knows Gymnasium."""

from safegym.errors import ArgumentError
from safegym.methods.base import Method
from safegym.methods.calibrated import Calibrated
from safegym.methods.episodes import Episodes
from safegym.methods.exact import Exact
from safegym.methods.paper.rbc import RBC1, RBC2
from safegym.methods.paper.sbc import SBC

METHODS: dict[str, type[Method]] = {
    "rbc1": RBC1,
    "rbc2": RBC2,
    "sbc": SBC,
    "exact": Exact,
    "calibrated": Calibrated,
    "episodes": Episodes,
}


class DefaultMethod(Method):
    """`Episodes()` or `Calibrated()`, whichever the problem calls for."""

    takes_episodes = None

    def for_problem(self, whole_episodes: bool, env: object) -> Method:
        return Episodes() if whole_episodes else Calibrated()


def checked_method(method: object) -> Method:
    """Return `method`, or the default for None."""
    if method is None:
        return DefaultMethod()
    if not isinstance(method, Method):
        names = ", ".join(f"safegym.{kind.__name__}()" for kind in METHODS.values())
        raise ArgumentError(f"method={method!r:.100} is not a method: pass one of {names}.")
    return method
