"""The constants of floating-point rounding, on which every bound rests."""

#: The unit roundoff of a double: one operation errs by at most this share of its result.
UNIT_ROUNDOFF = 2.0**-53
#: The least positive double. An operation that underflows errs by less than this.
SMALLEST = 2.0**-1074
#: Values below ``exp(-LOG_UNDERFLOW)`` are 0 in doubles.
LOG_UNDERFLOW = 800.0
