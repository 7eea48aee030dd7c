"""Runs the examples of the docstrings, of README.md and of docs/*.md.

In a page, an example is a block fenced as `python` or `pycon`. One with `>>>` prompts is a doctest,
whose output must match (`...` matches any text), and any other is a script that must not raise.
A page's blocks run in order and share their names, so the page imports what it uses. Code that is
not to be run takes another fence, such as `text`.

A docstring's examples may use `keystore`, the names of `keystore.codec`, and `db`, an empty store
with str keys. Each page and each docstring starts in an empty current folder.
"""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import keystore
from keystore._support.loader import KERNELS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(?:python|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
WITH_EXAMPLES = [page for page in PAGES if FENCE.search(page.read_text(encoding="utf-8"))]


def docstrings():
    """By name. doctest's own finder would skip the classes that name `keystore` as their module."""
    found = {}
    files = [module.name for module in pkgutil.walk_packages(keystore.__path__, "keystore.")]
    for module in (*files, *sorted(KERNELS)):
        if module.endswith("__main__") or module.startswith("keystore._storage.system."):
            continue
        for item in vars(importlib.import_module(module)).values():
            if callable(item) and str(getattr(item, "__module__", "")).startswith("keystore"):
                members = vars(item) if inspect.isclass(item) else ()
                for part in (item, *(getattr(item, name, None) for name in members)):
                    if not isinstance(part, int) and ">>>" in (inspect.getdoc(part) or ""):
                        name = getattr(part, "fget", part).__qualname__
                        found[name] = inspect.getdoc(part)
    return found


DOCSTRINGS = docstrings()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "current").mkdir()
    monkeypatch.chdir(tmp_path / "current")
    return tmp_path


def run_doctest(text, names, where, line=0):
    test = doctest.DocTestParser().get_doctest(text, {}, where, where, line)
    test.globs, report = names, []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)


def run_page(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        line = text.count("\n", 0, block.start(1))
        if ">>>" in block[1]:
            run_doctest(block[1], names, str(page), line)
        else:
            exec(compile("\n" * line + block[1], str(page), "exec"), names)


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, folder):
    run_page(page)


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_a_docstrings_examples_run(name, folder):
    codec = {public: getattr(keystore.codec, public) for public in keystore.codec.__all__}
    with keystore.open(folder / "db", keys="str", sync=False) as db:
        run_doctest(DOCSTRINGS[name], codec | {"keystore": keystore, "db": db}, name)


def test_examples_are_found_and_a_wrong_one_fails(folder):
    assert {"open", "Transaction", "OrderedMap.range", "KeyCodec"} <= DOCSTRINGS.keys()
    (folder / "page.md").write_text("```python\nx = 1\n```\n\n```python\n>>> x\n2\n```\n")
    with pytest.raises(AssertionError, match=r"line 6(.|\n)*Got:\s+1"):
        run_page(folder / "page.md")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_to_other_pages_lead_to_their_headings(page):
    links = re.findall(r"\]\(([\w./-]+\.md)?(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.is_file(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme] == []


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    classes = [getattr(keystore, name) for name in keystore.__all__] + [keystore.codec.KeyCodec]
    members = {name for item in classes if inspect.isclass(item) for name in dir(item)}
    inherited = {*dir(dict), *dir(Exception)}
    public = {name for name in {*keystore.__all__, *members} - inherited if name[0] != "_"}
    assert {name for name in public if not re.search(rf"[`.]{name}\b", page)} == set()
