"""How figures are spelled in the tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from bench.report.rows import WRONG, Row


def table(header: Sequence[str], lines: Iterable[Sequence[str]]) -> str:
    """A Markdown table without its empty columns, or nothing if it has no lines."""
    body = list(lines)
    used = [i for i in range(len(header)) if any(line[i] for line in body)]
    rule = ["---"] * len(header)
    return "\n".join(
        "| " + " | ".join(line[i].replace("|", r"\|") for i in used) + " |"
        for line in ([header, rule, *body] if body else [])
    )


def digits(value: float) -> str:
    """Two significant digits, or all before the point."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def duration(seconds: float) -> str:
    for unit, name in ((1, "s"), (1e-3, "ms")):
        if seconds >= unit:
            return f"{digits(seconds / unit)} {name}"
    return f"{digits(seconds * 1e6)} µs"


def size(count: float | None) -> str:
    if count is None:
        return ""
    return f"{count / 1e9:.2f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def small(value: float | None) -> str:
    return "" if value is None else f"{value:.0e}".replace("e-0", "e-") if value else "0"


def time(row: Row) -> str:
    if row.get("failure"):
        return "fails"
    text = "> " * bool(row.get("capped")) + duration(row["seconds"])
    return text + " **(check failed)**" * bool(row.get("check_failed"))


def ratio(value: float | None, capped: bool = False) -> str:
    """A ratio to sparsemc's time. A loss is bold."""
    if value is None:
        return ""
    text = "> " * capped + f"{digits(value)}×"
    return f"**{text}**" if value < 1 and not capped else text


def error(row: Row) -> str:
    """The real error, as far as the reference resolves it."""
    if "error" not in row:
        return ""
    if row["error"] < row.get("reference_error", 0):
        return f"< {small(2 * row['reference_error'])}"
    return small(row["error"]) + " (wrong)" * (not row["error"] <= WRONG)


def bound(row: Row) -> str:
    if "proved" not in row:
        return small(row.get("bound"))
    return f"{small(row.get('bound'))} {'proved' if row['proved'] else 'estimated'}".strip()
