"""The examples in the README and the manual run and print what is shown, and the links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from command_line import run

import tbopt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
CODE = re.compile(r"`[^`\n]*`")
COMMAND = re.compile(r"^\$ tbopt (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
EXAMPLES = sorted((ROOT / "examples").glob("*.toml"))


def examples(page):
    return [
        (kind, text)
        for kind, text in BLOCK.findall(page.read_text("utf-8"))
        if kind in ("toml", "python", "console")
    ]


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def reads_as(shown, printed):
    """The same words, and the same numbers but for the last digits, which differ between machines."""
    words = [NUMBER.sub("#", line).split() for line in (shown, printed)]
    numbers = [[float(number) for number in NUMBER.findall(line)] for line in (shown, printed)]
    return words[0] == words[1] and numbers[0] == pytest.approx(numbers[1], rel=0.01)


def marked(page):
    return pytest.param(page, marks=[pytest.mark.slow] * (page.name in ("gallery.md", "national-walk.md")))


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)], ids=page_name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    # A problem on a page finds the tables that lie beside its file in examples/.
    for table in Path("examples").glob("*.csv"):
        shutil.copy(table, ".")
    names = {}
    for kind, text in examples(page):
        if kind == "toml":
            Path("example.toml").write_text(text, "utf-8")
            problem = tbopt.load("example.toml")
            assert problem.states
            Path("example.toml").rename(f"{problem.name}.toml")
        elif kind == "python":
            exec(compile(text, page.name, "exec"), names)
        else:
            commands = COMMAND.findall(text.replace("\\\n", " "))
            assert commands
            for command, shown in commands:
                printed = run(*shlex.split(command, comments=True)).stdout
                assert printed
                for line in shown.splitlines():
                    if line.strip(".─"):
                        assert any(reads_as(line, one) for one in printed.splitlines()), f"{line}\n{printed}"


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_each_example_file_is_sound_and_is_run_by_a_page(path):
    assert tbopt.load(path).warnings == ()
    command = re.compile(rf"\$ tbopt (solve|calibrate|analyze|scan) examples/{path.name}")
    assert any(command.search(text) for page in PAGES for _, text in examples(page))


@pytest.mark.parametrize(("page", "file"), [("walk.md", "tb.toml"), ("national-walk.md", "national.toml")])
def test_a_walk_shows_its_file_as_it_is(page, file):
    assert ("toml", (ROOT / "examples" / file).read_text("utf-8")) in examples(ROOT / "docs" / page)


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links(page):
    for target, anchor in re.findall(
        r'(?:\]\(|<img src=")(?!https?:)([^)#"]*)#?([^)"]*)[)"]',
        CODE.sub("", BLOCK.sub("", page.read_text("utf-8"))),
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_ci_runs_the_readmes_test_command():
    (command,) = (line for line in (ROOT / "README.md").read_text("utf-8").splitlines() if "pytest" in line)
    assert command in (ROOT / ".ci" / "run").read_text("utf-8").splitlines()
