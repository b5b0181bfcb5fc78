"""Write numbers with the digits that their error bound supports, and names as harmless text."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context, Decimal

#: Digits of a double that always survive the trip through decimal.
_MOST_DIGITS = 15
#: Digits of a number whose error is unknown.
_PLAIN_DIGITS = 8
#: Powers of ten between which a number is written without an exponent.
_FIXED = range(-4, 12)
#: Our own contexts, so that the caller's decimal settings change nothing.
_NEAREST, _UPWARDS = Context(prec=60), Context(prec=1, rounding=ROUND_CEILING)


def supported(value: float, error: float | None) -> tuple[str, str]:
    """The value down to the leading digit of its error, and a bound that covers the cut too.

    >>> supported(0.123456789, 3e-5)
    ('0.12346', '4e-05')
    >>> supported(2e-20, 1e-15)
    ('~0', '2e-15')
    """
    value = float(value) + 0.0  # Drops the sign of a zero.
    if error is None:
        return f"{value:.{_PLAIN_DIGITS}g}", ""
    if not math.isfinite(error):
        return f"{value:.1g}", "inf"
    if error == 0 or value == 0 or not math.isfinite(value):
        return repr(value).removesuffix(".0"), bound(error)
    exact, slack = Decimal(value), Decimal(repr(float(error)))
    place = max(slack.adjusted(), exact.adjusted() - _MOST_DIGITS + 1)
    shown = exact.quantize(Decimal(f"1e{place}"), context=_NEAREST)
    cut = _NEAREST.abs(_NEAREST.subtract(shown, exact))
    return _spelled(shown) if shown else "~0", _rounded_up(_UPWARDS.add(slack, cut))


def bound(error: float) -> str:
    """An error, rounded up to one digit."""
    return _rounded_up(Decimal(repr(float(error)))) if 0 < error < math.inf else f"{error:g}"


def _rounded_up(error: Decimal) -> str:
    return f"{float(_UPWARDS.plus(error)):.1g}"


def _spelled(number: Decimal) -> str:
    """Trailing zeros are dropped, and none is put in the place of an unknown digit."""
    short = _NEAREST.normalize(number)
    if number.adjusted() in _FIXED and int(number.as_tuple().exponent) <= 0:
        return f"{short:f}"
    return f"{f'{short:e}'.partition('e')[0]}e{short.adjusted():+03d}"


def printable(name: object, most: int | None = None) -> str:
    """A user's name on one line, with control characters spelled out, in ``most`` characters.

    >>> print(printable("\\x1b[31mred\\n"))
    \\x1b[31mred\\n
    """
    text = str(name)
    if not text.isprintable():
        text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    if most is None or len(text) <= most:
        return text
    return f"{text[: most // 2 - 1]}...{text[2 - most // 2 :]}"
