"""CSV files as people save them give one chain, or a message that says what is unclear."""

import csv
import unicodedata
import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import sparsemc as smc
from sparsemc.formats.io import tokens
from sparsemc.formats.tables import csv_scanner
from sparsemc.formats.tables.table import Table
from tests.formats.chains import dense, read_text, write_quietly

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EDGES = "source,target,rate\nüp,dégradé,0.25\ndégradé,down,1500.5\ndégradé,üp,2\ndown,üp,0.125\n"
MATRIX = ",üp,dégradé,down\nüp,-0.25,0.25,0\ndégradé,2,-1502.5,1500.5\ndown,0.125,0,-0.125\n"
GENERATOR = [[-0.25, 0.25, 0], [2, -1502.5, 1500.5], [0.125, 0, -0.125]]


def by_row(text, change):
    return "".join(",".join(change(line.split(","))) + "\n" for line in text.splitlines())


def in_header(text, change):
    header, rest = text.split("\n", 1)
    return f"{change(header)}\n{rest}"


FORMS = {
    "clean": lambda text: text,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Excel's Unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands": lambda text: text.translate({44: ";", 46: ","}).replace("1500", "1.500"),
    "quoted thousands": lambda text: text.replace("1500.5", '"1,500.5"'),
    "sep line": lambda text: "sep=|\n" + text.replace(",", "|"),
    "upper case": lambda text: in_header(text, str.upper),
    "reversed columns": lambda text: by_row(text, reversed),
    "title": lambda text: "Rates from the plant, to be checked\nMarch,,\n\n" + text,
    "comments": lambda text: f"# made by a script\n{text}# the end\n",
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n  \n"),
    "padding": lambda text: by_row(text, lambda row: ["", *row, "", ""]),
    "spaces": lambda text: by_row(text, lambda row: [f" {cell} " for cell in row]),
    "quotes": lambda text: by_row(text, lambda row: [f'"{cell}"' for cell in row]),
    "remarks": lambda text: in_header(by_row(text, lambda row: [*row, "ok"]), lambda h: h + "ay"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "fractions and percent": lambda text: text.replace(",0.25", ",1/4").replace(",0.125", ",12.5%"),
    "Unicode minus": lambda text: text.replace("-", "−"),
}


def assert_is_plant(chain):
    assert (chain.kind, chain.states) == ("ctmc", ("üp", "dégradé", "down"))
    assert dense(chain).tolist() == GENERATOR


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [EDGES, MATRIX], ids=["edges", "matrix"])
def test_each_form_gives_the_same_chain(tmp_path, text, form):
    assert_is_plant(read_text(tmp_path, "plant.CSV", FORMS[form](text)))


@pytest.mark.parametrize("text", [EDGES, MATRIX], ids=["edges", "matrix"])
def test_a_code_page_is_read_and_announced(tmp_path, text):
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert_is_plant(read_text(tmp_path, "plant.csv", text.encode("cp1252")))


@pytest.mark.parametrize(
    "text",
    [
        in_header(EDGES, lambda _: "From State,toState,Rate (1/h)"),
        in_header(EDGES, lambda _: "# state,next state,intensity"),
        EDGES.replace(",", "  "),
        EDGES.replace("0.25", "0.125\nüp,dégradé,0.125"),
        "from/to" + MATRIX,
        MATRIX[1:],
        by_row(MATRIX, lambda row: row[1:]),
        MATRIX.replace(",0\n", ",\n").replace(",0,", ",,"),
        by_row(MATRIX, lambda row: [row[0], row[3], row[1], row[2]]),
    ],
)
def test_other_layouts(tmp_path, text):
    format = "csv-matrix" if text.startswith("üp,dégradé,down\n-") else None
    assert_is_plant(read_text(tmp_path, "plant.csv", text, format=format))


@pytest.mark.parametrize(
    ("text", "states"),
    [
        ("1,0,3\n0,1,2\n", None),
        ("1.0e+00,0.0e+00,3\n0.0,1,2\n", None),
        ("10,9,3\n9,10,2\n", ("9", "10")),
        ("01,NA,2\nNA,01,3\n", ("01", "NA")),
        ("#1,#2,2\n#2,#1,3\n", ("#1", "#2")),
        ("'s,to,2\nto,'s,3\n", ("'s", "to")),
        ("-2,2\n3,-3\n", None),
        (",0,1\n0,0,2\n1,3,0\n", None),
        (",end,start\nstart,2,0\nend,0,3\n", ("start", "end")),
        ("a,b\n0,2\n3,0\n", ("a", "b")),
        (",source,target,rate\n0,a,b,2\n1,b,a,3\n", ("a", "b")),
    ],
)
def test_state_names(tmp_path, text, states):
    chain = read_text(tmp_path, "a.csv", text, kind="ctmc")
    assert (chain.states, dense(chain).tolist()) == (states, [[-2, 2], [3, -3]])


def test_observed_jumps_are_counts_and_a_mere_target_absorbs(tmp_path):
    chain = read_text(tmp_path, "a.csv", "from,to\na,c\na,b\nb,a\na,b\na,b\n", normalize=True)
    assert chain.states == ("a", "b", "c")
    assert dense(chain).tolist() == [[0, 0.75, 0.25], [1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EDGES.replace(",down,", ",Down.,"), "'Down.' is never left.*means 'down'"),
        (MATRIX.rsplit("down,", 1)[0], "no row for 'down', which was read as absorbing"),
        (",a,b,All\na,1,2,3\nb,4,0,4\nAll,5,2,7\n", "'All' left out as totals"),
        (EDGES.replace("rate", "year"), "'year' was taken for the values"),
    ],
)
def test_doubtful_readings_warn(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        read_text(tmp_path, "a.csv", text, kind="ctmc")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("source,target,rate\n", "has no states"),
        ("\n\n" + EDGES.replace(",2\n", ",n/a\n"), "line 6: 'n/a' is not a finite number"),
        (EDGES.replace(",2\n", ",1_0\n"), "line 4: '1_0' is not"),
        (EDGES.replace(",2\n", ",-2\n"), "line 4: -2 is no rate"),
        (EDGES.replace(",2\n", "\n"), "line 4: expected 3 cells, and found 2"),
        (EDGES.replace("0.25", "0,25"), "line 2: .*decimal comma"),
        (EDGES + "Total,,1502.875\n", "line 6: the source or the target is empty"),
        (EDGES.replace("down,üp", '"down,üp'), "line 5: expected 3 cells"),
        (EDGES.encode().replace(b"down", b"d\xf6wn"), "line 3: the byte 0xf6 is not UTF-8"),
        ("from;to;rate\na;b;0,5\nb;a;0.5\n", "line 3: .*different decimal marks"),
        ("from;to;rate\na;b;1.234\n", "line 2: '1.234' may mean 1.234 or 1234"),
        ('from,to,rate\na,b,"1,234"\n', "line 2: '1,234' may mean 1.234 or 1234"),
        ("from,to,rate,probability\na,b,2,1\n", "'rate' and 'probability'.*--kind"),
        ("nach,von,Rate\na,b,2\n", "line 1: .*--format csv-edges"),
        ("0,1,NaN\n1,0,2\n", "line 1: 'NaN' is not"),
        ("0,1,0\n0,0,1\n1,0,0\n", "edges or a matrix.*--format csv-matrix"),
        (MATRIX.replace("\ndown", "\ndwon"), "no column for the state 'dwon'"),
        (MATRIX.replace("\ndown", "\nüp"), "more than one row named 'üp'"),
        (",start,end\nstart,0,1\nen,1,0\n", "no column for the state 'en'"),
    ],
)
def test_unclear_files_are_refused(tmp_path, text, message):
    with pytest.raises(smc.ModelError, match=f"bad.csv.*{message}"):
        read_text(tmp_path, "bad.csv", text)


def outcome(folder, text, *, compiled, only=False):
    """The chain or the message, with the file taken for a large one or a small one."""
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        if compiled:
            patch.setattr(tokens, "COMPILE_ABOVE", 0)
            patch.setattr(csv_scanner, "_BATCH", 5)
        if only:
            patch.delattr(Table, "edges")
        try:
            chain = read_text(folder, "a.csv", text, kind="ctmc")
        except smc.ModelError as error:
            return str(error)
    return chain.states, dense(chain).tolist()


@pytest.mark.parametrize(
    ("text", "regular"),
    [
        ("A title\r\n\r\nrate,to,from\r\n0.5,10,9\r\n\r\n2,9,10\r\n1e-3,9,10\r\n", True),
        ("0\t1\t0.5\n1\t0\t1/3\n", True),
        ("1,01,0.5\n01,1,2\n", True),
        ("from,to,rate,note\n0,1,2,\n1,0,3,a b\n", True),
        ("from,to,rate\r0,0,-2\n0,1,2\n", True),
        ("from,to\na,b\na,b\nb,a", True),
        ('"from","to","rate"\n"a\n""b""",c,1\nc, "a\n""b""","2"\nc,a name of many words,3', True),
        ("from;to;rate\nüp;b;0,5\n;;\n# remark\nb;üp;1.234\nb;c;12,5 %;;\nc;b;1,234\n", True),
        ("from;to;rate\na;b;1.234\nb;a;2\n", True),
        ("from;to;rate\na;b;0,5\nb;c;2,5\nc;d;1,5\nd;a;0.5\n", True),
        ("from,to,rate\n0,1,2\n1,0 3\n", False),
        ('from,to,rate\n3" pipe,b,2\nb,"3"" pipe",1\n', False),
    ],
)
def test_large_edge_lists_are_read_as_small_ones(tmp_path, text, regular):
    small = outcome(tmp_path, text, compiled=False)
    assert outcome(tmp_path, text, compiled=True, only=regular) == small


STATE_CELLS = ["a", " a", "b ", '"b"', '"x,;\n""y"""', "1", "2", "é" * 9, "#1", "'a"]
VALUE_CELLS = ["2", "0.5", '"0,5"', "1.234", '"1,234"', "1e-3", "5%", " 3 ", "1.5e3", "1/3"]
ODD_ROWS = st.text('ab1,; \t"#`.\r\n', max_size=6)


@settings(max_examples=300)
@given(data=st.data(), delimiter=st.sampled_from(",;\t "))
def test_the_compiled_scanner_agrees_with_the_csv_module(tmp_path_factory, data, delimiter):
    cells = map(st.sampled_from, (STATE_CELLS, STATE_CELLS, VALUE_CELLS))
    rows = data.draw(st.lists(st.tuples(*cells).map(delimiter.join), max_size=5))
    rows = data.draw(st.permutations(rows + data.draw(st.lists(ODD_ROWS, max_size=1))))
    text = "\n".join([delimiter.join(["from", "to", "rate"]), *rows])
    folder = tmp_path_factory.getbasetemp()
    assert outcome(folder, text, compiled=True) == outcome(folder, text, compiled=False)


NAMES = st.one_of(
    st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=4),
    st.text("'=+-@ \t\r\n\";,|#01.eé\u0301", max_size=4),
    st.sampled_from(["source", "target", "rate", "0", "1", "2", "1.0", "NA", "a", "A", "sep=;"]),
)


@pytest.mark.parametrize("format", ["csv", "csv-matrix"])
@settings(max_examples=80)
@given(names=st.lists(NAMES, min_size=1, max_size=4, unique=True))
@example(names=["0\n;"])
def test_names_survive_and_are_no_formulas(tmp_path_factory, format, names):
    n = len(names)
    chain = smc.CTMC.from_rates(np.triu(np.arange(n * n).reshape(n, n), 1), states=names)
    path = write_quietly(chain, tmp_path_factory.getbasetemp() / "names.csv", format=format)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is never left")
        found = smc.read(path)
    assert (found.states, dense(found).tolist()) == (chain.states, dense(chain).tolist())
    with path.open(newline="", encoding="utf-8") as file:
        cells = [cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row]
    assert not [c for c in cells if isinstance(c, str) and c.startswith(tuple("=+-@\t\r"))]


def test_a_corner_cell_that_puts_the_targets_in_the_rows_is_not_ignored(tmp_path):
    text = "To \\ From,a,b\na,,2\nb,1,\n"
    with pytest.warns(UserWarning, match="corner cell.*--transpose"):
        read_text(tmp_path, "a.csv", text, kind="ctmc")
    chain = read_text(tmp_path, "a.csv", text, kind="ctmc", transpose=True)
    assert dense(chain).tolist() == [[-1, 1], [2, -2]]
