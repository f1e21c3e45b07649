"""Rounding by §7: half up, in decimal. Python's `round` goes to even, in binary."""

from decimal import ROUND_HALF_UP, Context, Decimal

# A float holds 15 digits for certain. The rest is noise that could turn a half into less.
_DIGITS = 15
_WIDE = Context(prec=400, rounding=ROUND_HALF_UP)  # room for any float


def as_written(value: float) -> Decimal:
    """The decimal number that a float stands for: 0.1 + 0.2 is 0.3."""
    return Decimal(f"{value:.{_DIGITS}g}")


def rounded(value: float, places: int = 0) -> float:
    """To so many decimal places. A negative half goes away from zero, as its digits say."""
    return float(_WIDE.quantize(as_written(value), Decimal(1).scaleb(-places)))


def significant(value: float, figures: int) -> float:
    return rounded(value, figures - 1 - as_written(value).adjusted())
