"""Random expressions of the integers x and y, in the part of the language that is Python too."""

import math

FUNCTIONS = {"floor": math.floor, "ceil": math.ceil, "sqrt": math.sqrt, "exp": math.exp}
FUNCTIONS |= {"log": math.log, "sin": math.sin, "cos": math.cos}


def number(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["x", "y", "x", "y", "0", "1", "3", "0.5", "2.25"])
    a, b, c = (number(rng, depth - 1) for _ in range(3))
    return rng.choice(
        [
            f"({a} {rng.choice(['+', '-', '*', '/', '//', '%'])} {b})",
            f"({a} - {b} * {c} + x)",
            f"(abs({a}) ** {rng.choice(['2', '0.5', '-1'])})",
            f"(-{a})",
            f"{rng.choice(['min', 'max'])}({a}, {b}, {c})",
            f"{rng.choice(['abs', 'floor', 'ceil', 'sqrt'])}({a})",
            f"({a} if {condition(rng, depth - 1)} else {b})",
            f"(({condition(rng, depth - 1)}) * {a})",
            f"sum(i * {a} for i in range(1, 4) if i != 2)",
            f"[4, y, 0.5][abs(x) % {rng.choice([3, 4])}]",
        ]
    )


def condition(rng, depth):
    if depth == 0 or rng.random() < 0.4:
        sign = rng.choice(["<", "<=", ">", ">=", "==", "!="])
        return f"{number(rng, depth)} {sign} {number(rng, 0)}"
    a, b, c = (condition(rng, depth - 1) for _ in range(3))
    return rng.choice([f"({a} and {b})", f"({a} or {b} and {c})", f"(not {a})", "(0 < x <= y)"])


def python_value(text, x, y):
    """What Python makes of it, or None where it is undefined."""
    try:
        return eval(text, {**FUNCTIONS, "x": x, "y": y})
    except (ArithmeticError, ValueError, IndexError):
        return None
