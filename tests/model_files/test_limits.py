"""TOML past the limits is refused, and TOML within them is read as ``tomllib`` reads it."""

import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sparsemc import ModelError
from sparsemc.formats.io.text import read_text
from sparsemc.model_files import document

DOTS = "a." * 40 + "b"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("limits") / "a.toml"

    def read(text):
        path.write_text(text, encoding="utf-8")
        return document.parse_document(read_text(path), str(path))

    return read


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("a." * 32 + "b = 1", "line 3: a key has more than 32 parts"),
        ("[" + '"a" . ' * 20_000 + "b]", "line 3: a key has more"),
        ("[[" + "'a'.\t" * 20_000 + "b]]", "line 3: a key has more"),
        ("y = {" + "a-1." * 20_000 + "b = 1}", "line 3: a key has more"),
        ("“a”.\u00a0" * 20_000 + "b = 1", "line 3: a key has more"),
        ("y = 0x" + "f" * 5000, "line 3: a number or key has more than 2,000 characters"),
        ("y = 0b" + "1_" * 5000 + "1", "line 3: a number"),
        ("y = [1, " + "9" * 5000 + "]", "line 3: a number"),
        ("y = " + "[" * 129 + "]" * 129, "the limit is 128 levels"),
        ("y = " + "[" * 20_000, "the limit is 128 levels"),
        ("y = " + ("{" + "a." * 20 + "b = ") * 100 + "1" + "}" * 100, "the limit is 128 levels"),
    ],
    ids=lambda text: text[:12],
)
def test_text_past_a_limit_is_refused(read, line, fault):
    with pytest.raises(ModelError, match=fault):
        read(f'x = """\n"""\n{line}\n')


@pytest.mark.parametrize(
    "text",
    [
        "a." * 31 + "b = 1",
        "y = " + "[" * 128 + "]" * 128,
        f'"{DOTS}" = """{DOTS}""""  # {DOTS}\ny = \'{"f" * 5000}\'',
        f"y = [{'0.5,' * 100}]",
    ],
    ids=lambda text: text[:12],
)
def test_text_within_the_limits_is_read(read, text):
    assert read(text) == tomllib.loads(text)


@pytest.mark.parametrize(
    ("start", "piece"), [('"', r"\""), ('"""', '\\"""\n'), ("'''", "''x"), ("„", "„"), ("‘", "‘")]
)
def test_an_open_string_is_scanned_once(read, start, piece):
    text = "y = " + start + piece * 1000
    assert document._STRING_OR_COMMENT.match(text, 4).end() == len(text)
    with pytest.raises(ModelError, match="not valid TOML"):
        read(text)


@settings(max_examples=300)
@given(
    st.sampled_from(['"', "'", '"""', "'''"]),
    st.lists(st.sampled_from(['"', "'", "\\", "\n", "#", "„", DOTS]), max_size=5).map("".join),
)
def test_strings_end_where_tomllib_ends_them(read, quote, inside):
    text = f"y = [{quote}{inside}{quote}, {{KEY = 1}}]"
    try:
        expected = tomllib.loads(text)
    except ValueError:
        return
    assert read(text) == expected
    with pytest.raises(ModelError, match="a key has more"):
        read(text.replace("KEY", DOTS))
