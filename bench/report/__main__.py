"""Write the performance page and its chart from pytest-benchmark's JSON files."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from bench.harness import ROOT
from bench.report import chart, page, rows


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.report", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="a later file's cases replace others")
    parser.add_argument("--output", type=Path, default=ROOT / "docs/performance.md")
    options = parser.parse_args(arguments)
    output, figure = options.output, options.output.with_suffix(".png")
    try:
        results = rows.load(options.files)
        kept = page.kept_section(output.read_text(encoding="utf-8") if output.exists() else "")
    except (OSError, ValueError) as error:
        parser.error(str(error))
    drawn = chart.draw(results.questions, figure)
    output.write_text(page.compose(results, kept, figure.name if drawn else ""), encoding="utf-8")
    print(f"Wrote {output}" + f" and {figure}" * drawn)


if __name__ == "__main__":
    main()
