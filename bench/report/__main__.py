"""Write the report and its chart from pytest-benchmark's JSON files."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from bench.harness import ROOT
from bench.report import chart, page, rows


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="a later file's cases replace others")
    parser.add_argument("--output", type=Path, default=ROOT / "build/bench.md")
    options = parser.parse_args(arguments)
    output, figure = options.output, options.output.with_suffix(".png")
    try:
        results = rows.load(options.files)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    output.parent.mkdir(parents=True, exist_ok=True)
    drawn = chart.draw(results.questions, figure)
    output.write_text(page.compose(results, figure.name if drawn else ""), encoding="utf-8")
    print(f"Wrote {output}" + f" and {figure}" * drawn)


if __name__ == "__main__":
    main()
