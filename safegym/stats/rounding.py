"""Numbers as text, rounded so that a guarantee is never flattered."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def round_down(value: float, places: int = 4) -> str:
    """`value` as text, cut after `places` decimals."""
    return f"{Decimal(repr(float(value))).quantize(Decimal(1).scaleb(-places), ROUND_FLOOR):f}"


def percent(fraction: float) -> str:
    """A guarantee as a percentage, rounded down, with enough digits to show how far it is from 100%."""
    places = 2 if fraction >= 1 else max(2, min(14, math.ceil(-math.log10(1 - fraction)) - 1))
    cut = (Decimal(repr(float(fraction))) * 100).quantize(Decimal(1).scaleb(-places), ROUND_FLOOR)
    return f"{cut.normalize():f}%"


def percent_up(fraction: float) -> str:
    """An upper bound as a percentage, rounded up."""
    places = 2 if fraction <= 0 else max(2, min(14, math.ceil(-math.log10(fraction)) - 1))
    return (
        f"{(Decimal(repr(float(fraction))) * 100).quantize(Decimal(1).scaleb(-places), ROUND_CEILING).normalize():f}%"
    )


def roughly(count: float) -> int:
    """An estimated count of at least 1, to two digits."""
    count = max(1.0, count)
    return int(round(count, 1 - math.floor(math.log10(count))))


def between(interval: Sequence[float]) -> str:
    """An interval of shares in words, rounded outward."""
    low, high = interval
    if high >= 1:
        return f"at least {percent(low)}"
    return f"at most {percent_up(high)}" if low <= 0 else f"between {percent(low)} and {percent_up(high)}"


def rounded_outward(interval: Sequence[float]) -> str:
    """An interval of any numbers in words, with its ends rounded outward to four digits."""
    low, high = interval

    def shown(value: float, rounding: str) -> str:
        return f"{float(Context(4, rounding).create_decimal(repr(float(value)))):g}"

    if math.isinf(low) and math.isinf(high):
        return "no bound"
    if math.isinf(high):
        return f"at least {shown(low, ROUND_FLOOR)}"
    if math.isinf(low):
        return f"at most {shown(high, ROUND_CEILING)}"
    return f"{shown(low, ROUND_FLOOR)} to {shown(high, ROUND_CEILING)}"
