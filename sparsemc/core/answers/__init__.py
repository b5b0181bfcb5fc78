"""What stands behind a ``Result``: its axes, its arithmetic, and its match with other states."""
