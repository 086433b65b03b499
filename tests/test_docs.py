"""Runs the examples in README.md and docs/, and follows their links.

A page's `python` blocks and the `$ ` lines of its `console` blocks run in order, in one namespace
and one empty directory, from which `examples/` can be reached.
"""

import os
import re
import runpy
import shlex
import subprocess
import sys
import textwrap
import types
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

from opacus_pld import Mechanism

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|(?:src|href)=\"([^\"]+)\"")


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Each block that must run, as (language, lines before it, code)."""
    text = text_of(page)
    return [
        (block[1], text.count("\n", 0, block.start(2)), textwrap.dedent(block[2]))
        for block in FENCE.finditer(text)
        if block[1] in ("python", "console")
    ]


def commands(block):
    return [line[2:] for line in block.replace("\\\n", " ").splitlines() if line.startswith("$ ")]


def run_command(command, monkeypatch):
    """The exit status. Plain calls of our own code stay in this process, which has torch loaded."""
    needs_shell = re.search(r"[|&;<>$*`]", command)
    match [] if needs_shell else shlex.split(command, comments=True):
        case ["opacus-pld", *arguments] | ["python", "-m", "opacus_pld", *arguments]:
            run, target = runpy.run_module, "opacus_pld"
        case ["python", target, *arguments] if target.endswith(".py"):
            run = runpy.run_path
        case _:
            path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
            shell = ["bash", "-o", "pipefail", "-c", command]
            return subprocess.run(shell, env={**os.environ, "PATH": path}, timeout=300).returncode
    monkeypatch.setattr(sys, "argv", [target, *arguments])
    try:
        run(target, run_name="__main__")
    except SystemExit as stop:
        return stop.code or 0
    return 0


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(Mechanism, "_by_name", dict(Mechanism._by_name))
    # Dataclasses and pickle look a class's module up by name.
    namespace = types.ModuleType("documented_example")
    monkeypatch.setitem(sys.modules, namespace.__name__, namespace)

    for language, lines_before, code in examples(page):
        if language == "python":
            exec(compile("\n" * lines_before + code, str(page), "exec"), vars(namespace))
            continue
        assert commands(code), f"{page.name}:{lines_before} has no line that starts with '$ '"
        for command in commands(code):
            assert run_command(command, monkeypatch) == 0, f"{page.name}: {command}"


def anchors(page):
    headings = re.findall(r"^#+ +(.*)$", FENCE.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def relative_links(page):
    """Each link within the repository, as (file, anchor)."""
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", text_of(page)))
    for groups in LINK.findall(prose):
        link = urlsplit("".join(groups))
        if not link.scheme:
            yield (page.parent / unquote(link.path or page.name)).resolve(), link.fragment


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in relative_links(page):
        assert target.exists(), target
        if anchor and target.suffix == ".md":
            assert anchor in anchors(target), f"{target}#{anchor}"


def test_the_readme_links_every_page():
    linked = {target for target, _ in relative_links(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page.resolve() not in linked] == []
