"""Numbers as text."""

import math

ABSENT = "n/a"
_LONG = 1e6  # from here on, fixed decimals would overflow a column


def number(value: float, error: float = math.nan, digits: int = 4) -> str:
    """`digits` significant digits, and more if needed to show two digits of `error`."""
    if not math.isfinite(value):
        return ABSENT if math.isnan(value) else str(float(value))
    if value == 0:
        return "0"
    power = int(f"{value:.{digits - 1}e}".partition("e")[2])
    if 0 < error < math.inf:
        digits = min(max(digits, power - math.floor(math.log10(error)) + 2), 12)
    if -5 < power < 7:
        return f"{value:.{max(digits - 1 - power, 0)}f}"
    return f"{value:.{digits - 1}e}"


def decimals(value: float, places: int) -> str:
    return f"{value:.{places}f}" if abs(value) < _LONG else number(value)


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"
