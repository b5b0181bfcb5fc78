"""What PRISM means by its reward files, and what it needs of those that are written for it."""

import re

import pytest

import sparsemc as smc
from sparsemc.core.chain import parts_of
from sparsemc.core.rewards import reward_rates
from sparsemc.formats.io import tokens
from tests.formats.chains import (
    FILES,
    as_lists,
    assert_same_moves,
    machine,
    read_text,
    write_quietly,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PARALLEL = "2 4\n0 1 1 a\n0 1 2 b\n0 1 4 c\n1 0 5\n"


def paid(folder, rewards, transitions=PARALLEL):
    (folder / "a.trew").write_text(rewards)
    return reward_rates(parts_of(read_text(folder, "a.tra", transitions)), "").tolist()


@pytest.mark.parametrize("line", ["0 1 10", "0 10:1"])
def test_one_reward_for_parallel_transitions_is_ambiguous(tmp_path, line):
    with pytest.warns(UserWarning, match="a.trew, line 2: the jump 0 to 1 .*ambiguous.*UMB"):
        assert paid(tmp_path, f"2 1\n{line}\n") == [70, 0]


def test_some_rewards_for_parallel_transitions_are_refused(tmp_path):
    with pytest.raises(smc.ModelError, match="2 reward lines and 3 .*which actions pay"):
        paid(tmp_path, "2 2\n0 1 10\n0 1 3\n")


@pytest.mark.parametrize(
    ("rewards", "rates"),
    [
        ("2 3\n0 1 0\n0 1 10\n0 1 0\n", [20, 0]),
        ("2 2\n0 1 0\n1 0 3\n", [0, 15]),
        ("2 4\n0 1:1 -3:1 1/2:1\n1 2:0\n", [1 - 6 + 2, 10]),
        ("2 4\n0 1:1:a 0:1:b 0:1:c\n1 2:0\n", [1, 10]),
        ("2 1\n0\n1 2.5:0\n", [0, 12.5]),
        ("2 0\n0\n1\n", [0, 0]),
    ],
)
@pytest.mark.parametrize("block", [1, 2**20])
def test_rewards_by_lines_and_by_rows(tmp_path, monkeypatch, rewards, rates, block):
    monkeypatch.setattr(tokens, "_BLOCK", block)
    assert paid(tmp_path, rewards) == pytest.approx(rates, rel=1e-15)


def test_rewards_by_rows_in_one_file(tmp_path):
    text = "# Transitions (CTMC)\n2 2\n0 3:1\n1 2:0\n# Transition rewards\n2 1\n0\n1 4:0\n"
    assert reward_rates(parts_of(read_text(tmp_path, "a.pexp", text)), "").tolist() == [0, 8]


@pytest.mark.parametrize(
    ("rewards", "message"),
    [
        ("2 2\n0\n1 2:0\n", "claims 2 rewards, and the file has 1"),
        ("2 1\n1 2:\n", "line 2: expected 'source value:target"),
        ("2 1\n1 2:7\n", "line 2: '7' is not an index"),
    ],
)
def test_damaged_rows_of_rewards(tmp_path, rewards, message):
    with pytest.raises(smc.ModelError, match=message):
        paid(tmp_path, rewards)


def test_unnamed_structures_of_different_numbers_stay_apart(tmp_path):
    (tmp_path / "a1.srew").write_text("# Reward structure\n2 1\n0 3\n")
    (tmp_path / "a2.trew").write_text("# Reward structure\n2 1\n1 0 2\n")
    chain = read_text(tmp_path, "a.tra", PARALLEL)
    assert [reward_rates(parts_of(chain), name).tolist() for name in ("", "2")] == [[3, 0], [0, 10]]


@pytest.mark.parametrize("name", ["a.tra", "a.pexp"])
def test_each_reward_is_written_with_both_parts_and_returns_with_its_own(tmp_path, name):
    chain = machine(
        rewards={"idle": [0, 0, 0, 0], "both": [1, 2, 3, 4]},
        transition_rewards={"jumps": [1, 0, 0, 0], "both": [0, 1, 0, 0]},
    )
    smc.write(chain, tmp_path / name)
    files = [f"a{k}.{part}" for k in (1, 2, 3) for part in ("srew", "trew")]
    text = "".join((tmp_path / f).read_text() for f in (files if name == "a.tra" else [name]))
    assert re.findall(r'structure "(\w+)"\n# (\w+)', text) == [
        (reward, part) for reward in ("idle", "both", "jumps") for part in ("State", "Transition")
    ]
    found = smc.read(tmp_path / name)
    assert as_lists(found.rewards) == as_lists(chain.rewards)
    assert set(found.transition_rewards) == {"jumps", "both"}


@pytest.mark.parametrize("name", ["a.tra", "a.pexp"])
@pytest.mark.parametrize("part", ["labels", "rewards", "variables"])
def test_names_become_identifiers(tmp_path, name, part):
    names = ["in repair", "in_repair", "2nd", "unit[1]", "größe"]
    chain = machine(**{part: {name: [True, False, True, False] for name in names}})
    with pytest.warns(UserWarning, match=r"'in repair' \(written as 'in_repair_'\)"):
        smc.write(chain, tmp_path / name)
    found = set(getattr(smc.read(tmp_path / name), part)) - {"init"}
    assert found == {"in_repair_", "in_repair", "_2nd", "unit_1_", "gr__e"}


def test_reserved_words_are_kept_and_named(tmp_path):
    with pytest.warns(UserWarning, match="PRISM reserves the variable name 'S', 'rate'"):
        smc.write(
            machine(variables=dict.fromkeys(["S", "s", "rate"], range(4))), tmp_path / "a.tra"
        )
    assert list(smc.read(tmp_path / "a.tra").variables) == ["S", "s", "rate"]


def test_storm_cannot_take_compressed_explicit_files(tmp_path):
    with pytest.warns(UserWarning, match="Storm cannot read compressed"):
        smc.write(smc.CTMC([[-2, 2], [1, -1]]), tmp_path / "a.tra.gz", format="storm-explicit")


@pytest.mark.parametrize("format", ["prism-explicit", "prism-pexp", "storm-explicit", "drn", "mtx"])
@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u2003", "\u3000"])
def test_text_copied_from_a_web_page(tmp_path, format, space):
    path = write_quietly(machine(), tmp_path / FILES[format], format=format)
    clean = smc.read(path)
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_text().replace(" ", space).encode())
    assert_same_moves(smc.read(path), clean)
    assert repr(smc.read(path)) == repr(clean)


def test_a_quoted_name_keeps_its_no_break_space(tmp_path):
    path = write_quietly(machine(labels={"in\xa0use": [0]}), tmp_path / "a.drn")
    assert "in\xa0use" in smc.read(path).labels
