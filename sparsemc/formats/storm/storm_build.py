"""Build a PRISM or JANI model with stormpy, and export it as UMB.

``storm_models`` runs this file as a script, so it imports nothing of sparsemc::

    storm_build.py LANGUAGE MODEL CONSTANTS ARCHIVE
"""

import sys
from typing import Any


def export(model: Any, archive: str) -> None:
    """stormpy's matrices expose no buffer, so a file is the fastest way out."""
    import stormpy.io

    options = stormpy.io.UmbExportOptions()
    options.compression = stormpy.io.CompressionMode.NO_COMPRESSION
    options.value_type = stormpy.io.UmbExportValueType.DOUBLE
    stormpy.io.export_to_umb(model, archive, options=options)


def build(language: str, path: str, constants: str) -> Any:
    """The whole state space. Given properties, Storm would cut off what they do not need."""
    import stormpy

    if language == "jani":
        program = stormpy.parse_jani_model(path)[0]
    else:
        program = stormpy.parse_prism_program(path, prism_compatibility=True)
    if program.model_type.name not in ("DTMC", "CTMC"):
        sys.exit(f"It is of type {program.model_type.name}. Give a DTMC or a CTMC.")
    if constants:
        program = stormpy.instantiate_constants(program, constants)[0]
    if open_names := [constant.name for constant in program.constants if not constant.defined]:
        sys.exit(
            f"These constants have no value: {', '.join(open_names)}. Give each one with "
            f'constants={{"{open_names[0]}": ...}} (--set {open_names[0]}=...).'
        )
    options = stormpy.BuilderOptions()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    options.set_build_state_valuations()
    options.set_exploration_checks()  # Or else a variable that leaves its range wraps around.
    return stormpy.build_model(program, options=options)


if __name__ == "__main__":
    try:
        export(build(*sys.argv[1:4]), sys.argv[4])
    except Exception as error:  # Storm's exceptions have no common base.
        sys.exit(f"Storm reports: {error}")
