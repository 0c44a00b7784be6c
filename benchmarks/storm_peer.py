"""Checks one property with Storm, and prints its value and times as JSON.

Usage: storm_peer.py MODEL PROPERTY CONSTANTS exact|double
"""

import json
import sys
import time

import stormpy  # type: ignore[import-untyped]
import stormpy.models  # type: ignore[import-untyped]
import stormpy.pomdp  # type: ignore[import-untyped]


def main() -> None:
    path, formula, constants, numbers = sys.argv[1:]
    sys.set_int_max_str_digits(0)
    started = time.perf_counter()
    program = stormpy.parse_prism_program(path)
    if constants:
        program, _ = stormpy.instantiate_constants(program, constants)
    query = stormpy.parse_property(formula, program)
    model = stormpy.build_model[stormpy.Rational if numbers == "exact" else float](program, [query])
    built = time.perf_counter()
    if model.model_type == stormpy.models.ModelType.POMDP:
        result = stormpy.pomdp.verify_with_belief_unfolding(model, query, max_exploration_size=None)
        if not result.completed_exploration:
            sys.exit("Storm did not finish the unfolding")
        value = result.value
    else:
        checked = stormpy.model_checking(model, query, only_initial_states=True)
        value = checked.get_value(model.initial_states[0])
    times = {"load": built - started, "check": time.perf_counter() - built}
    print(json.dumps({"value": str(value), **times}))


if __name__ == "__main__":
    main()
