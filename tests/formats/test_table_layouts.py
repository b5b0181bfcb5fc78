"""Random chains, saved in every layout and container, come back or are refused with the cause."""

import csv
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sparsemc as smc
from tests.formats.chains import dense

WORDS = ["calm", "in repair", "Ausfall", "défaut", "晴", "worn-out", "B+", "idle"]


def numbers(n, base=0, stem=""):
    return [f"{stem}{k + base}" if stem else k + base for k in range(n)]


def beside(names, rows):
    return [[name, *row] for name, row in zip(names, rows, strict=True)]


def labelled(M, rows, columns, corner=""):
    return [[corner, *columns], *beside(rows, M)]


def with_totals(M):
    return [[*row, sum(row)] for row in [*M, np.sum(M, axis=0).tolist()]]


def zeros_as(M, cell):
    return [[value or cell for value in row] for row in M]


def edges(M, names):
    return [[names[i], names[j], M[i][j]] for i, j in np.argwhere(M)]


def counted(rows):
    return beside(numbers(len(rows), 1), rows)


def prefixed(word, names):
    return [f"{word} {name}" for name in names]


#: The rows of each layout, from a matrix whose first state is never entered and last never left.
UNNAMED = {
    "bare": lambda M, s: M,
    "bare with dashes": lambda M, s: zeros_as(M, "-"),
    "bare with totals": lambda M, s: with_totals(M),
    "numbered columns": lambda M, s: [numbers(len(M)), *M],
    "columns numbered from 1": lambda M, s: [numbers(len(M), 1), *M],
    "numbered on both sides": lambda M, s: labelled(M, numbers(len(M)), numbers(len(M))),
    "R's columns": lambda M, s: [numbers(len(M), 1, "V"), *M],
    "R's write.csv": lambda M, s: labelled(M, numbers(len(M), 1), numbers(len(M), 1, "V")),
    "R's write.table": lambda M, s: [numbers(len(M), 1, "V"), *counted(M)],
    "R's numbered edges": lambda M, s: [
        ["", "V1", "V2", "V3"],
        *counted(edges(M, numbers(len(M), 1))),
    ],
}
NAMED = {
    "labelled": lambda M, s: labelled(M, s, s),
    "named columns": lambda M, s: [s, *M],
    "named columns, numbered rows": lambda M, s: labelled(M, numbers(len(M)), s),
    "named rows": lambda M, s: beside(s, M),
    "named rows, R's columns": lambda M, s: labelled(M, s, numbers(len(M), 1, "V")),
    "named rows, numbered columns": lambda M, s: labelled(M, s, numbers(len(M))),
    "from and to": lambda M, s: labelled(M, prefixed("From", s), prefixed("To", s)),
    "von und nach": lambda M, s: labelled(M, prefixed("von", s), prefixed("nach", s)),
    "to and from": lambda M, s: labelled(
        np.transpose(M).tolist(), prefixed("To", s), prefixed("From", s)
    ),
    "no last row": lambda M, s: labelled(M[:-1], s[:-1], s, "from"),
    "no first column": lambda M, s: labelled([row[1:] for row in M], s, s[1:], "from"),
    "crosstab": lambda M, s: labelled([row[1:] for row in M[:-1]], s[:-1], s[1:], "before"),
    "dashes": lambda M, s: labelled(zeros_as(M, "–"), s, s),
    "empty cells": lambda M, s: labelled(zeros_as(M, ""), s, s),
    "named rows, empty cells": lambda M, s: beside(s, zeros_as(M, "")),
    "totals": lambda M, s: labelled(with_totals(M), [*s, "合計"], [*s, "合計"]),
    "totals of two names": lambda M, s: labelled(with_totals(M), [*s, "Σ"], [*s, "Yhteensä"]),
    "row of totals": lambda M, s: labelled([r[:-1] for r in with_totals(M)], [*s, "Summe"], s),
    "column of totals": lambda M, s: labelled(with_totals(M)[:-1], s, [*s, "Razem"]),
    "edges": lambda M, s: [["from", "to", "value"], *edges(M, s)],
    "edges without a header": lambda M, s: edges(M, s),
    "edges under numbers": lambda M, s: [[0, 1, 2], *edges(M, s)],
    "R's edges": lambda M, s: [["V1", "V2", "V3"], *edges(M, s)],
    "R's edges, numbered rows": lambda M, s: [["", "t0", "t1", "value"], *counted(edges(M, s))],
    "R's table of edges": lambda M, s: [["from", "to", "value"], *counted(edges(M, s))],
}


@st.composite
def tables(draw):
    """Probabilities, counts or rates; the options that they need; their chain's matrix."""
    n, rng = draw(st.integers(3, 7)), np.random.default_rng(draw(st.integers(0, 2**32)))
    M = rng.integers(1, 60, (n, n)) * (rng.random((n, n)) < 0.6) + 7 * np.eye(n, k=1, dtype=int)
    M[:, 0] = M[-1] = 0
    names = rng.permutation(WORDS)[:n].tolist()
    form = draw(st.sampled_from(["probabilities", "counts", "rates"]))
    if form == "rates":
        M = (M - np.diag(M.diagonal())) * rng.random()
        return M.tolist(), names, {"kind": "ctmc"}, M - np.diag(M.sum(axis=1))
    M[-1, -1] = 5
    P = M / M.sum(axis=1, keepdims=True)
    if form == "counts":
        return M.tolist(), names, {"normalize": True}, P
    return P.tolist(), names, {}, P


def read_csv(rows, folder, **options):
    with (folder / "t.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return smc.read(folder / "t.csv", **options)


def read_semicolons(rows, folder, **options):
    cells = [[str(cell).replace(".", ",") for cell in row] for row in rows]
    text = "Survey 12\n\n" + "".join(";".join(row) + "\r\n" for row in cells)
    (folder / "t.csv").write_bytes(text.encode("utf-16"))
    return smc.read(folder / "t.csv", **options)


def read_json(rows, folder, **options):
    (folder / "t.json").write_text(json.dumps(rows))
    return smc.read(folder / "t.json", **options)


def read_workbook(rows, folder, **options):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [[], *rows]:
        book.active.append([None, *(None if cell == "" else cell for cell in row)])
    book.save(folder / "t.xlsx")
    return smc.read(folder / "t.xlsx", **options)


def read_frame(rows, folder, header=0, **options):
    with (folder / "t.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return smc.from_pandas(pd.read_csv(folder / "t.csv", header=header), **options)


READERS = [read_csv, read_semicolons, read_json, read_workbook, read_frame]
HEADLESS = {"named rows", "named rows, empty cells", "edges without a header"}
#: In a workbook every row is as long as the longest, so a header cannot lack its first cell.
UNSAVEABLE = {("R's table of edges", read_workbook)}
CASES = [
    pytest.param(layout, read, id=f"{layout}-{read.__name__}")
    for layout in UNNAMED | NAMED
    for read in READERS
    if (layout, read) not in UNSAVEABLE
]


@pytest.mark.parametrize(("layout", "read"), CASES)
@settings(max_examples=5, derandomize=True, deadline=None, phases=[Phase.generate])
@given(table=tables())
def test_the_chain_comes_back(tmp_path_factory, layout, read, table):
    M, names, options, wanted = table
    rows, folder = (UNNAMED | NAMED)[layout](M, names), tmp_path_factory.getbasetemp()
    if read is read_frame and (layout in HEADLESS or layout.startswith("bare")):
        options = options | {"header": None}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            chain, said = read(rows, folder, **options), ""
        except smc.ModelError as error:
            chain, said = None, str(error)
    said += " ".join(str(warning.message) for warning in caught)
    if "edges or a matrix" in said or "may also be" in said:
        assert len(rows[0]) <= 4 and len(rows) <= 4, said  # Only these shapes have two readings.
        if read is read_frame:
            assert "source=" in said
            return
        format = "csv-edges" if "edges" in layout else "csv-matrix"
        assert format in said
        with warnings.catch_warnings(action="ignore"):
            chain = read(rows, folder, format=format, **options)
    assert chain is not None, said
    order = [chain.index(name) for name in names] if layout in NAMED else range(len(M))
    assert dense(chain)[np.ix_(order, order)] == pytest.approx(wanted, rel=1e-12, abs=1e-15)
    assert chain.n_states == len(M)
