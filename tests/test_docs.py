"""The manual's examples run, its links lead somewhere, and its reference is complete.

The Python blocks of a page run in order, in one namespace and an empty folder. A block directly
after the line ``<!-- not run: REASON -->`` is only compiled.
"""

import doctest
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import napari_smre
from napari_smre.pipeline.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: .+? -->\s*)?^```python\n((?s:.*?))^```", re.MULTILINE)
LINK = re.compile(r'\]\(([^)\s]+)[^)]*\)|(?:src|href)="([^"]+)"')
API = ROOT / "docs" / "api.md"


def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", text_of(page))


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.+)", prose_of(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def page_name(page):
    return page.name


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in text_of(p)], ids=page_name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = text_of(page), {"__name__": "example"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or not closed"
    for block in blocks:
        # Padding makes a traceback point at the page's own line.
        code = compile("\n" * text.count("\n", 0, block.start(2)) + block[2], str(page), "exec")
        if not block[1]:
            exec(code, namespace)


@pytest.mark.parametrize(
    "name", [n for n in napari_smre.__all__ if ">>>" in (getattr(napari_smre, n).__doc__ or "")]
)
def test_docstring_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(napari_smre, name), name):
        runner.run(example)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_relative_links_resolve(page):
    broken = []
    for link in map("".join, LINK.findall(re.sub(r"`[^`\n]*`", "", prose_of(page)))):
        if not re.match(r"[a-z]+:", link):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(link)
    assert not broken


def test_the_reference_names_everything_public():
    members = [*fields(napari_smre.Result), *fields(napari_smre.Progress)]
    names = [*napari_smre.__all__, *(member.name for member in members)]
    assert not [name for name in names if not re.search(rf"`{name}[`(]", text_of(API))]


def test_the_reference_gives_every_setting_its_default():
    rows = dict(re.findall(r"(?m)^\| `(\w+)` \| `([^`]+)` \|", text_of(API)))
    defaults = {field.name: repr(field.default).replace("'", '"') for field in fields(Settings)[1:]}
    assert {name: rows.get(name) for name in defaults} == defaults


def test_the_api_imports_neither_qt_nor_napari():
    script = "import sys; from napari_smre import *; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    packages = {module.partition(".")[0] for module in output.decode().split()}
    assert "numba" in packages
    assert not packages & {"napari", "qtpy", "PyQt5", "PyQt6", "PySide6", "magicgui", "pyqtgraph"}
