"""Reading an archive neither warns of a mangled header nor touches the warning filters."""

import warnings
import zipfile

import numpy as np
import pytest

import sparsemc as smc


def test_the_filters_are_left_alone(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", np.full((2, 2), 0.5))
    smc.read(tmp_path / "a.npz")
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        assert smc.read(tmp_path / "a.npz").n_states == 2


@pytest.mark.parametrize("header", [rb"{'descr': '\q'}", b"{'shape': (1if 1else 2,)}", b"1 is 1"])
def test_a_mangled_header_is_refused_without_a_warning(tmp_path, recwarn, header):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("a.npy", b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header)
    with pytest.raises(smc.ModelError, match="malformed header"):
        smc.read(tmp_path / "a.npz")
    assert not recwarn
