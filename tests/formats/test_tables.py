"""Tables as pandas, R, Excel and MATLAB save them, and the mistakes that stay refused."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import sparsemc as smc
from sparsemc.cli import main
from sparsemc.core import validation
from tests.formats.chains import dense, read_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = [[0.7, 0.2, 0.1], [0.3, 0.45, 0.25], [0.25, 0, 0.75]]
#: Two machines that are new, then run, wait and are scrapped.
BEFORE = pd.Series(["new", "run", "run", "wait", "run", "new", "wait", "wait"], name="before")
AFTER = pd.Series(["run", "run", "wait", "run", "scrap", "wait", "wait", "scrap"], name="after")
LIFE = {
    "new": {"run": 1 / 2, "wait": 1 / 2},
    "run": {"run": 1 / 3, "wait": 1 / 3, "scrap": 1 / 3},
    "wait": {"run": 1 / 3, "wait": 1 / 3, "scrap": 1 / 3},
    "scrap": {"scrap": 1},
}


def moves(chain):
    names = chain.states or range(chain.n_states)
    rows = zip(names, dense(chain).tolist(), strict=True)
    return {
        a: {b: pytest.approx(p) for b, p in zip(names, row, strict=True) if p} for a, row in rows
    }


def told(ask):
    """What ``ask`` gives, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return ask(), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("margins", [False, True])
@pytest.mark.parametrize("normalize", [False, "all"])
@pytest.mark.parametrize("saved", [None, "csv", "xlsx"])
def test_crosstabs(tmp_path, saved, normalize, margins):
    table = pd.crosstab(BEFORE, AFTER, normalize=normalize, margins=margins, margins_name="Всего")
    path = tmp_path / f"a.{saved}"
    if saved == "xlsx":
        pytest.importorskip("openpyxl")
    if saved:
        (table.to_csv if saved == "csv" else table.to_excel)(path)
    read, given = (smc.read, path) if saved else (smc.from_pandas, table)
    chain, said = told(lambda: read(given, normalize=True, kind="dtmc"))
    assert moves(chain) == LIFE
    assert "no row for 'scrap'" in said and ("'Всего' left out as totals" in said) == margins


@pytest.mark.parametrize("dtype", [float, np.float32, pd.SparseDtype(float, 0), "Float64"])
def test_a_constructor_takes_a_crosstab(dtype):
    table = pd.crosstab(BEFORE, AFTER, normalize="index").astype(dtype)
    with pytest.warns(UserWarning, match="no row for 'scrap'"):
        assert moves(smc.DTMC(table)) == LIFE


def test_constructors_find_names_and_totals():
    assert smc.DTMC(pd.DataFrame(P, columns=list("abc"))).states == ("a", "b", "c")
    assert smc.DTMC(pd.DataFrame(P, index=[1, 2, 3])).states == (1, 2, 3)
    rates = pd.DataFrame([[0, 2, 2], [3, 0, 3], [3, 2, 5]], *[["a", "b", "somme"]] * 2)
    with pytest.warns(UserWarning, match="totals"):
        assert dense(smc.CTMC.from_rates(rates)).tolist() == [[-2, 2], [3, -3]]


def test_an_index_names_rows_or_sources():
    counts = pd.DataFrame([[1, 1, 0], [0, 2, 1], [5, 0, 5]], index=[10, 20, 30])
    assert smc.from_pandas(counts, normalize=True).states == (10, 20, 30)
    edges = pd.DataFrame({"from": ["a", "b"], "to": ["b", "a"], "rate": [2, 3]})
    assert dense(smc.from_pandas(edges.set_index("from"))).tolist() == [[-2, 2], [3, -3]]


def test_a_row_of_overall_shares_is_pointed_out():
    table = pd.crosstab(BEFORE, AFTER, normalize="index", margins=True)
    table = table.rename(index={"All": "Alle"})
    assert "'Alle' has no column" in told(lambda: smc.from_pandas(table))[1]


def test_numbered_states_of_a_crosstab_are_matched_and_sorted(tmp_path):
    path = pd.Series([0, 1, 1, 3, 3, 2], name="state")
    table = pd.crosstab(path, path.shift(-1))
    table.to_csv(tmp_path / "a.csv")
    wanted = {0: {1: 1}, 1: {1: 0.5, 3: 0.5}, 2: {2: 1}, 3: {2: 0.5, 3: 0.5}}
    for read, given in (smc.from_pandas, table), (smc.read, tmp_path / "a.csv"):
        chain = told(lambda: read(given, normalize=True))[0]  # noqa: B023
        assert chain.states is None and moves(chain) == wanted


def test_what_groupby_and_pivot_make():
    log = pd.DataFrame({"from": BEFORE, "to": AFTER})
    counts = log.value_counts().to_frame()
    assert moves(smc.from_pandas(counts, normalize=True)) == LIFE
    for table in counts.unstack(), counts["count"].unstack().astype("Int64"):
        chain, said = told(lambda: smc.from_pandas(table, normalize=True))  # noqa: B023
        assert moves(chain) == LIFE and "fillna(0)" in said
    stacked = pd.crosstab(log["from"], log["to"], margins=True).stack().to_frame("count")
    with pytest.warns(UserWarning, match="'All' left out as totals"):
        assert moves(smc.from_pandas(stacked, normalize=True)) == LIFE


@pytest.mark.parametrize(
    "text",
    [
        "x,a,b,Σ\na,75%,25%,100%\nb,50%,50%,100%\nΣ,60%,40%,100%\n",
        ",a,b,N\na,0.75,0.25,40\nb,0.5,0.5,12\n",
        ",Σ,a,b\nΣ,8,5,3\na,4,3,1\nb,4,2,2\n",
        ",a,b,Σ\na,3,1,4\nb,2,2,4\nΣ,5,3,\n",
        ",a,b,Σ\na,0.333,0.111,0.444\nb,0.278,0.278,0.555\nΣ,0.611,0.389,1\n",
        ",To a,To b,Σ\nFrom a,3,1,4\nFrom b,2,2,4\nΣ,5,3,8\n",
    ],
)
def test_totals_are_found_by_arithmetic(tmp_path, text):
    with pytest.warns(UserWarning, match="left out as totals"):
        chain = read_text(tmp_path, "a.csv", text, normalize=True)
    assert moves(chain) == {"a": {"a": 0.75, "b": 0.25}, "b": {"a": 0.5, "b": 0.5}}


@pytest.mark.parametrize(
    "rates",
    [
        [[1, 1], [1, 1]],
        1 - np.eye(3),
        [[0, 1, 1], [1, 0, 1], [0, 0, 0]],
        [[-10, 10, 0], [10, -10.01, 0.01], [0, 0.01, -0.01]],
        [[-1, 1, 0], [1, -1, 0], [0, 0, 0]],
        [[300, 100, 400], [200, 200, 400], [500, 301, 800]],
    ],
)
def test_a_state_is_not_taken_for_totals(rates):
    names = ["a", "b", "Total"][-len(rates) :]
    assert smc.from_pandas(pd.DataFrame(rates, names, names), kind="ctmc").states == tuple(names)


@pytest.mark.parametrize(
    ("text", "states"),
    [
        (",To State 2,To State 1\nFrom State 1,2,\nFrom State 2,,3\n", ("State 1", "State 2")),
        (",b (t+1),a (t+1)\na (t),2,—\nb (t),--,3\n", ("a", "b")),
        ('"","X2nd","in.use"\n"in use",2,0\n"2nd",0,3\n', ("in use", "2nd")),
        ('"","X7","X5"\n"5",2,0\n"7",0,3\n', ("5", "7")),
        ('"from" "to" "rate"\n"1" 5 7 2\n"2" 7 5 3\n', ("5", "7")),
        ('"","Var1","Var2","Freq"\n"1","a","b",2\n"4","b","a",3\n"5","a","a",-\n', ("a", "b")),
        ("1,a,b,2\n2,b,a,3\n", ("a", "b")),
        (",a,b\n,-,-\na,0,2\nb,3,0\nSource: survey,,\n", ("a", "b")),
        ("Exported\n,2\n3,\n", None),
        ("0,2,\n3,0,\n", None),
        ('"","V1","V2"\n"1",0,2\n"2",3,0\n', ("1", "2")),
        (",state,a,b\n0,a,0,2\n1,b,3,0\n", ("a", "b")),
        ("10,0.5,2\n20,3,0\n", ("10", "20")),
    ],
)
def test_spellings(tmp_path, text, states):
    chain = read_text(tmp_path, "a.csv", text, kind="ctmc")
    assert (chain.states, dense(chain).tolist()) == (states, [[-2, 2], [3, -3]])


def test_states_named_like_the_ends_of_an_edge(tmp_path):
    text = "start,middle,end\n" + "".join(f"{a},{b},{c}\n" for a, b, c in P)
    assert dense(read_text(tmp_path, "a.csv", text)) == pytest.approx(np.array(P))


def test_counts_under_a_header_of_numbers(tmp_path):
    text = "0,1,2\n40,10,0\n5,10,5\n0,15,15\n"
    wanted = [[0.8, 0.2, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]]
    with pytest.warns(UserWarning, match="read as a matrix.*csv-edges.*csv-matrix"):
        assert dense(read_text(tmp_path, "a.csv", text, normalize=True)).tolist() == wanted
    for format, n in ("csv-matrix", 3), ("csv-edges", 6):
        assert smc.read(tmp_path / "a.csv", normalize=True, format=format).n_states == n


@pytest.mark.parametrize(
    ("text", "n", "message"),
    [
        ("0,1,2\n1,2,3\n2,3,1\n3,0,4\n", 4, "read as an edge list.*csv-matrix"),
        ("0,1,2\n1,2,0.5\n2,1,1.0\n1,1,0.5\n2,2,0.5\n", 3, "'0,1,2', was read as an edge"),
        ("0,1,2\n1,2,0.5\n2,1,0.5\n1,1,0.5\n2,2,0.5\n", 2, "'0,1,2', was read as a header"),
        ("0,1,2\n0,2,7\n2,1,1\n1,0,5\n2,0,5\n", 3, "'0,1,2', was read as an edge"),
        ("0,1,2\n1,0,0.5\n1,2,0.5\n2,1,1\n2,0,0\n", 3, "'0,1,2', was read as an edge"),
        ("start,1,2\n1,2,3\n2,1,1\nend,1,1\n", 4, "read as an edge list.*csv-matrix"),
        ("S1,S2,S3\n1,2,3\n4,5,6\n7,8,9\n12,15,18\n", 8, "last row is the sum"),
        (",a,b\nTotal,4,6\na,1,2\nb,3,4\n", 3, "'Total' has no column"),
        (",a,b\na,10,20\nb,30,39\nTotal,41,59\n", 3, "'Total' has no column"),
        (",1,2\n0,0,2\n1,3,0\n", 2, "first row was taken for|mere count"),
        ("0.7,0.2,0.1\n0.3,0.5,0.2\n", 4, "named by fractions"),
        (",,1,2\n,,,3\n,,,\n", 2, "empty column at the left"),
    ],
)
def test_a_choice_between_two_readings_is_announced(tmp_path, text, n, message):
    with pytest.warns(UserWarning, match=message):
        assert read_text(tmp_path, "a.csv", text, kind="ctmc").n_states == n


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("u,v,w\n0,1,2\n1,2,3\n2,0,1\n", "edges or a matrix"),
        ("von,nach,Rate\n1,2,3\n2,1,4\n", "edges or a matrix"),
        ("from,sunny,cloudy\nsunny,1,2\nclody,3,4\n", "no column for the state 'clody'"),
        (",a,b\nc,1,2\nd,3,4\n", "no column for the state 'c'"),
        (",a,b\na,1,2\n,3,4\nb,1,1\n", "without a name"),
        ("n/a,0.5,2,3\n1,0,2,3\n4,2,0,1\n7,2,3,0\n", "'n/a' is not"),
        ("1,2,3,4\n5,6,7,9\n1,1,1,1\n", "3 rows and 4 columns"),
        ("from,to,rate\n1,2,0,5\n2,1,0,25\n", "decimal comma"),
    ],
)
def test_refusals_name_the_cause(tmp_path, text, message):
    with pytest.raises(smc.ModelError, match=message):
        read_text(tmp_path, "a.csv", text, kind="ctmc")


@pytest.mark.parametrize("column", [0, 1])
def test_a_complement_just_below_zero(tmp_path, column):
    row = [0.9, 0.1]
    row.insert(column, 1 - 0.9 - 0.1)
    given = np.array([row, [0, 1, 0], [0, 0, 1]])
    assert given.min() < 0
    text = "from,to,p\n" + "".join(f"{i},{j},{given[i, j]}\n" for i, j in np.argwhere(given))
    stored = sp.csr_array(given)
    for chain in smc.DTMC(given), smc.DTMC(stored), read_text(tmp_path, "a.csv", text):
        assert dense(chain) == pytest.approx(given.clip(0), abs=0, rel=3e-16)
    assert given.min() < 0 and stored.data.min() < 0


def test_a_rounded_rate_is_announced_and_can_be_refused():
    rates = [[0, 9, 10 * (1 - 0.9 - 0.1)], [1, 0, 0], [1, 0, 0]]
    with pytest.warns(UserWarning, match="column 2, which was taken for a rounded 0"):
        assert dense(smc.CTMC.from_rates(rates))[0].tolist() == [-9, 9, 0]
    with pytest.raises(smc.ModelError, match="cannot be negative"):
        validation.split(rates, "A", exact=True)


@pytest.mark.parametrize("row", [[1 + 1e-12, -1e-12], [-1e-12, 1 + 1e-12], [0, -1e-300]])
def test_a_negative_probability_stays_refused(row):
    with pytest.raises(smc.ModelError, match="cannot be negative"):
        smc.DTMC([row, [0.5, 0.5]])


@pytest.fixture
def book(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        pd.DataFrame().to_excel(writer, sheet_name="Blank")
        table = pd.DataFrame(P, list("abc"), list("abc"))
        table.to_excel(writer, sheet_name="Weather", startrow=3, startcol=2)
        edges = pd.DataFrame({"from": [1, 2], "to": [2, 1], "rate": [1.234, "0,5"]})
        edges.to_excel(writer, sheet_name="Mixed")
        pd.DataFrame([[0.5, "=1-A1"], [1, 0]]).to_excel(
            writer, sheet_name="Formula", header=False, index=False
        )
    return tmp_path / "a.xlsx"


def test_sheets(book):
    with pytest.warns(UserWarning, match="'Weather', 'Mixed'.*--sheet"):
        assert smc.read(book).states == ("a", "b", "c")
    assert dense(smc.read(book, sheet="weather", format="csv-matrix")) == pytest.approx(np.array(P))
    for sheet, message in [
        ("Wether", "Did you mean 'Weather'"),
        ("Blank", "is empty"),
        ("Mixed", "sheet 'Mixed', row 3: .*different decimal marks"),
        ("Formula", "cell B1: the formula has no saved value"),
        (0, "Give its name"),
    ]:
        with pytest.raises(smc.ModelError, match=message):
            smc.read(book, sheet=sheet)


def test_a_formula_has_its_saved_value(book):
    with zipfile.ZipFile(book) as old, zipfile.ZipFile(book.with_name("b.xlsx"), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"1-A1</f><v", b"1-A1</f><v>0.5</v><x"))
    chain = smc.read(book.with_name("b.xlsx"), sheet="Formula")
    assert dense(chain).tolist() == [[0.5, 0.5], [1, 0]]


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(P))
    scipy.io.savemat(tmp_path / "a.mat", {"n": 3, "P": sp.csc_array(P), "p0": [1, 0, 0], "s": "x"})
    (tmp_path / "a.json").write_text(json.dumps(P), encoding="utf-8-sig")
    for suffix in "npy", "mat", "json":
        assert dense(smc.read(tmp_path / f"a.{suffix}")) == pytest.approx(np.array(P))
    scipy.io.savemat(tmp_path / "a.mat", {"P": P, "Q": [[-1, 1], [2, -2]]}, do_compression=True)
    assert smc.read(tmp_path / "a.mat", sheet="Q").kind == "ctmc"
    with pytest.raises(smc.ModelError, match="'P', 'Q'.*--sheet"):
        smc.read(tmp_path / "a.mat")
    with pytest.raises(smc.ModelError, match="Leave out sheet"):
        smc.read(tmp_path / "a.npy", sheet="P")
    np.save(tmp_path / "a.npy", np.array(P, object))
    with pytest.raises(smc.ModelError, match="pickled"):
        smc.read(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"a": {"a": 1}}', "no list of lists"),
        ("a.json", "[[1, 0], [0, 1],]", "is not JSON"),
        ("a.json", "[]", "is empty"),
        ("a.json", "[[0.5, 0.5], [null, 1]]", "row 2: 'null' is not"),
        ("a.mat", "# Created by Octave\n", "save -v7"),
        ("a.npy", "0.5,0.5", "damaged"),
    ],
)
def test_bad_arrays(tmp_path, name, text, message):
    with pytest.raises(smc.ModelError, match=message):
        read_text(tmp_path, name, text)


def test_truncated_files(tmp_path, book):
    np.save(tmp_path / "a.npy", P)
    scipy.io.savemat(tmp_path / "a.mat", {"P": sp.csc_array(P)})
    for path in book, tmp_path / "a.npy", tmp_path / "a.mat":
        data = path.read_bytes()
        for end in range(0, len(data) - 8, 1 + len(data) // 40):
            with pytest.raises(smc.ModelError, match=path.name):
                read_text(tmp_path, path.name, data[:end])


@pytest.mark.parametrize("matrix", [P, sp.csc_array(P)], ids=["dense", "sparse"])
def test_a_damaged_matlab_file_is_refused_without_a_crash(tmp_path, matrix):
    scipy.io.savemat(tmp_path / "a.mat", {"P": matrix, "n": 3})
    data, refused = (tmp_path / "a.mat").read_bytes(), 0
    for at in range(128, len(data), 4):
        try:
            told(lambda: read_text(tmp_path, "a.mat", data[:at] + b"\xff" + data[at + 1 :]))  # noqa: B023
        except smc.ModelError:
            refused += 1
    assert refused > 10


def test_info_says_how_a_table_was_read(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(",To a,To b\nFrom a,3,1\nFrom b,2,2\n")
    assert main(["info", str(tmp_path / "a.csv"), "--normalize", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["read_as"] == (
        "a matrix with labelled rows and columns, rows 'From ...' matched to columns 'To ...', "
        "normalized"
    )


def test_a_grand_total_under_an_edge_list_draws_a_warning(tmp_path):
    path = tmp_path / "moves.csv"
    path.write_text("from,to,n\na,a,3\na,b,1\nb,a,2\nb,b,2\nSumme,Summe,8\n")
    with pytest.warns(UserWarning, match="'Summe' has only a loop.*total"):
        smc.read(path, normalize=True, kind="dtmc")
