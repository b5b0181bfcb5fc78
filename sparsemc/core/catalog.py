from sparsemc.core.parts import Catalog as Catalog  # SHIM
from sparsemc.core.parts import Deferred as Deferred  # SHIM
from sparsemc.core.parts import read_only as read_only  # SHIM
