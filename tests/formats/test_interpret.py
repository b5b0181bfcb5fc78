"""A bare matrix is read where it is clear, and otherwise the message names the option."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import sparsemc as smc
from tests.formats.chains import dense, machine, read_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = np.array([[0.5, 0.5, 0], [0.25, 0.25, 0.5], [0.125, 0, 0.875]])
Q = 4 * (P - np.eye(3))
THIRDS = np.array([[1, 1, 1], [1, 2, 0], [0, 0, 3]]) / 3


@pytest.fixture
def read(tmp_path):
    def read(matrix, **options):
        scipy.io.mmwrite(tmp_path / "a.mtx", sp.coo_array(matrix))
        return smc.read(tmp_path / "a.mtx", **options)

    return read


@pytest.mark.parametrize(
    ("matrix", "message", "options", "wanted"),
    [
        (P.T, "columns.*--transpose", {"transpose": True}, P),
        (Q.T, "columns.*--transpose", {"transpose": True}, Q),
        (8 * P, "counts.*--normalize", {"normalize": True}, P),
        (4 * P, "rates.*--kind ctmc", {"kind": "CTMC"}, Q),
        (THIRDS.round(3), "sums to 0.999.*rounded.*--normalize", {"normalize": True}, THIRDS),
        (Q - 0.01 * np.eye(3), "not to 0.*--normalize", {"normalize": True}, Q),
    ],
)
def test_the_option_in_the_message_settles_it(read, matrix, message, options, wanted):
    with pytest.raises(smc.ModelError, match=f"a.mtx: Row.*{message}"):
        read(matrix)
    assert dense(read(matrix, **options)) == pytest.approx(wanted, abs=4e-4)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (P, {"transpose": True}, "leave out transpose"),
        (Q, {"kind": "dtmc"}, "no probability.*--kind ctmc"),
        (P, {"kind": "mdp"}, "kind is 'mdp'"),
        (-Q, {}, "cannot be negative"),
        (P, {"constants": {"N": 1}}, "--set"),
        (P, {"format": "mxt"}, "Did you mean 'mtx'"),
        (P, {"initial": 3}, "index 3"),
    ],
)
def test_wrong_options(read, matrix, options, message):
    with pytest.raises(smc.ModelError, match=message):
        read(matrix, **options)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (THIRDS.round(6), {}, "sums to 0.999999.*taken for rounding"),
        (np.roll(np.eye(3), 1, axis=1), {}, "both its rows and its columns.*--transpose"),
        (P.T, {"normalize": True}, "columns sum to 1 already"),
        (np.eye(3, k=1), {"transpose": True}, "read as a DTMC.*--kind ctmc"),
    ],
)
def test_guesses_are_announced(read, matrix, options, message):
    with pytest.warns(UserWarning, match=message):
        assert dense(read(matrix, **options)).sum(axis=1) == pytest.approx(1, abs=4e-16)


def test_a_file_that_states_its_kind_is_not_overruled(tmp_path):
    smc.write(machine(), tmp_path / "a.umb")
    with pytest.raises(smc.ModelError, match="holds a CTMC, not a DTMC"):
        smc.read(tmp_path / "a.umb", kind="dtmc")
    with pytest.raises(smc.ModelError, match="Leave out transpose"):
        smc.read(tmp_path / "a.umb", transpose=True)


def test_a_damaged_dtmc_does_not_pass_for_a_ctmc(tmp_path):
    with pytest.raises(smc.ModelError, match=r"Row 1 sums to 0.7.*--kind ctmc"):
        read_text(tmp_path, "a.tra", "3 3\n0 1 1\n1 2 0.7\n2 0 1\n")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_scipys_npz_files(tmp_path, layout, dtype):
    sp.save_npz(tmp_path / "a.npz", sp.csr_array(THIRDS.astype(dtype)).asformat(layout))
    assert dense(smc.read(tmp_path / "a.npz")) == pytest.approx(THIRDS, rel=1e-7)


@pytest.mark.parametrize("as_given", [np.array, sp.coo_array])
@pytest.mark.parametrize("matrix", [Q, np.array([[-3, 1, 2], [1, -5, 4], [2, 4, -6]])])
def test_scipys_matrix_market_files(tmp_path, as_given, matrix):
    scipy.io.mmwrite(tmp_path / "a.mtx", as_given(matrix))
    assert dense(smc.read(tmp_path / "a.mtx")).tolist() == matrix.tolist()


def test_a_pattern_is_a_graph_to_walk_on(tmp_path):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n"
    assert dense(read_text(tmp_path, "a.mtx", text, normalize=True))[1].tolist() == [0.5, 0, 0.5]
