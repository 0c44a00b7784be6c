"""The Python in the manual and in the docstrings prints what they say."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pblimp

ROOT = Path(__file__).parents[2]
PAGES = [
    page.relative_to(ROOT).as_posix()
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```pycon" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES)
def test_a_page_is_right(root, page, monkeypatch, tmp_path):
    blocks = re.findall(r"```pycon\n(.*?)```", (root / page).read_text(), re.DOTALL)
    (tmp_path / "examples").symlink_to(root / "examples")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest("\n".join(blocks), {}, page, page, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    assert outcome.attempted > 0 and outcome.failed == 0


@pytest.mark.parametrize("item", [pblimp, pblimp.Deployment])
def test_a_docstring_is_right(item):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(item), {}, item.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted > 0 and outcome.failed == 0


def test_the_stubs_describe_the_native_module(tmp_path):
    command = [sys.executable, "-m", "mypy.stubtest", "pblimp._native"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    "name", ["check", "mc", "export", "import", "tune", "wp", "verify", "simulate", "crosscheck"]
)
def test_every_option_of_a_command_is_a_keyword(name):
    script = "import pblimp._commands as c; c.main()"
    usage = subprocess.check_output([sys.executable, "-c", script, name, "-h"], text=True)
    options = set(re.findall(r"^ +(?:-\w, )?--([\w-]+)", usage, re.MULTILINE))
    method = getattr(pblimp.Program, "import_" if name == "import" else name)
    keywords = {keyword.replace("_", "-") for keyword in inspect.signature(method).parameters}
    assert method.__doc__ and "const" in options and options - keywords <= {"json", "csv", "help"}
