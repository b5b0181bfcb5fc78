"""The kinds of model file. Each is imported when a file of that kind is opened."""

#: The module of this package that has ``read(table) -> Description`` for each value of ``kind``.
MODULES = {
    "explicit": "explicit",
    "rules": "rules",
    "kronecker": "kronecker",
    "birth-shocks": "birth_shocks",
    "run-shocks": "run_shocks",
    "repairable-system": "repairable_system",
    "opportunity-replacement": "opportunity_replacement",
}
