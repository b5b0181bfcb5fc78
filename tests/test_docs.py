"""The manual's examples run, and its links lead somewhere."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.DOTALL | re.MULTILINE)
# A TOML block whose first line is a comment with a file name is saved under that name.
FILE_NAME = re.compile(r"# ([\w-]+\.toml)\n")
# What in a page's examples calls for which optional package.
BACK_ENDS = {
    "stormpy": r"stormpy|\.(prism|jani)\b",
    "sksparse": r"\bsksparse\b",
    "petsc4py": r"petsc4py|sparsemc\.distributed|smc\.distributed|\$ sparsemc .*--distributed",
}


def blocks(page):
    """The line, language and text of each fenced block."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        body = re.sub(f"^{block[1]}", "", block[3], flags=re.MULTILINE)
        yield text.count("\n", 0, block.start(3)), block[2], body


def commands(body):
    return re.findall(r"^\$ (sparsemc\b.*)$", body.replace("\\\n", " "), re.MULTILINE)


def back_ends(page):
    code = [body for _, language, body in blocks(page) if language == "python"]
    code += [f"$ {line}" for _, _, body in blocks(page) for line in commands(body)]
    return [name for name, sign in BACK_ENDS.items() if re.search(sign, "\n".join(code))]


def run_python(page, line, body, namespace):
    if ">>>" not in body:
        exec(compile("\n" * line + body, str(page), "exec"), namespace)
        return
    test = doctest.DocTestParser().get_doctest(body, {}, page.name, str(page), line)
    test.globs = namespace
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)


def run_command(line):
    script = f'sparsemc() {{ "$PYTHON" -m sparsemc "$@"; }}; {line}'
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHON": sys.executable, "PYTHONPATH": paths}
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{line}\n{done.stderr}"


def run_page(page):
    namespace = {"__name__": "__main__"}
    for line, language, body in blocks(page):
        if language == "python":
            run_python(page, line, body, namespace)
        elif language == "console":
            for command in commands(body):
                run_command(command)
        elif language == "toml" and (name := FILE_NAME.match(body)):
            Path(name[1]).write_text(body, encoding="utf-8")


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=[pytest.mark.backend] * bool(back_ends(p))) for p in PAGES],
)
def test_examples_run(page, empty_folder):
    for name in back_ends(page):
        pytest.importorskip(name)
    run_page(page)


@pytest.mark.parametrize(
    "block",
    [
        "```python\nassert 1 == 2\n```",
        "```python\nx = 1\n```\n```python\n>>> x\n2\n```",
        "```console\n$ sparsemc solve absent.toml | cat\n```",
    ],
)
def test_a_wrong_example_is_caught(block, empty_folder):
    page = empty_folder / "page.md"
    page.write_text(block + "\n")
    with pytest.raises(AssertionError):
        run_page(page)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The targets that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = link.partition("#")
        target = (page.parent / path).resolve() if path else page
        inside = target.exists() and target.is_relative_to(ROOT)
        if not inside or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken
