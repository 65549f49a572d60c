"""The sample sizes of the paper's Theorems 1 to 4, and their inverses. Sizes round up, guarantees down."""

import math

from safegym.errors import ArgumentError


def round_up(size: float) -> int:
    """A sample size as an int. One too large for a float comes back past every limit."""
    return math.ceil(min(size, 1e30))


def scenario_states(alpha: float, delta: float, coefficients: int) -> float:
    """The scenario approach's sample size for a violation probability `alpha`."""
    return 2 / max(alpha, 1e-300) * (math.log(1 / delta) + coefficients + 1)


def scenario_alpha(n_states: int, delta: float, coefficients: int) -> float:
    """The inverse of `scenario_states`."""
    return scenario_states(1, delta, coefficients) / n_states


def vc_states(alpha: float, delta: float, vc_dimension: int) -> float:
    """The sample size from the VC dimension of the template."""
    alpha = max(alpha, 1e-300)
    return 5 / alpha * (math.log(4 / delta) + vc_dimension * math.log(40 / alpha))


def vc_alpha(n_states: int, delta: float, vc_dimension: int) -> float:
    """The inverse of `vc_states`, or 1 if no alpha is reached."""
    if vc_states(1, delta, vc_dimension) >= n_states:
        return 1.0
    from scipy import optimize  # slow to import, and seldom needed

    return float(
        optimize.brentq(lambda alpha: vc_states(alpha, delta, vc_dimension) - n_states, 1e-100, 1, xtol=1e-100)
    )


def hoeffding_draws(precision: float, split: float, delta2: float) -> float:
    """The draws a state that bring a mean of values in [0, 1] within `precision`."""
    return math.log(1 / ((1 - split) * delta2)) / (2 * max(precision, 1e-100) ** 2)


def hoeffding_precision(n_draws: int, split: float, delta2: float) -> float:
    """The inverse of `hoeffding_draws`."""
    return math.sqrt(hoeffding_draws(1, split, delta2) / n_draws)


def nested_fraction(alpha1: float, split: float, delta2: float) -> float:
    """The fraction of states that a one-to-many guarantee covers."""
    return max(0.0, 1 - alpha1 / (split * delta2))


def check_nested(alpha1: float, split: float, delta2: float) -> None:
    """Refuse settings that would cover no state."""
    if nested_fraction(alpha1, split, delta2) <= 0:
        raise ArgumentError(
            f"alpha1={alpha1} must be below split * delta2 = {split * delta2:g}, or the guarantee covers no state. "
            "Lower alpha1, or raise split."
        )
