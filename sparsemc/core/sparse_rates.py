from sparsemc.core.rates import SparseRates as SparseRates  # SHIM
from sparsemc.core.rows import Cut as Cut
from sparsemc.core.rows import Rows as Rows
