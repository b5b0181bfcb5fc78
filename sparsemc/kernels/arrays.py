"""Names for the array types and the rounding constants that the whole package uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[Any]

#: The unit roundoff of a double: one operation errs by at most this share of its result.
UNIT = 2.0**-53
#: The least positive double. An operation that underflows errs by less than this.
SMALLEST = 2.0**-1074
