"""The examples in docstrings, in the README and in docs/ run, and the manual is complete.

The build of the site, in .ci/run, checks anchors and cross-references too.
"""

import dataclasses
import doctest
import enum
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pnlp_jax as pn

ROOT = Path(__file__).parent.parent
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
NAMESPACE = {"pn": pn, "jax": jax, "jnp": jnp, "np": np}
DOCSTRINGS = [
    test
    for module in pkgutil.walk_packages(pn.__path__, "pnlp_jax.")
    for test in doctest.DocTestFinder().find(
        importlib.import_module(module.name), extraglobs=NAMESPACE
    )
    if test.examples
]


def check(test):
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS, verbose=False).run(test)
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(test):
    check(test)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in (ROOT / page).read_text("utf-8")]
)
def test_page(page, tmp_path, monkeypatch):
    """Blocks share one namespace. Those with prompts are checked against their output.

    A fragment that cannot run by itself is marked `py`, not `python`.
    """
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    assert blocks
    namespace = dict(NAMESPACE)
    for block in blocks:
        if block.startswith(">>>"):
            test = doctest.DocTestParser().get_doctest(block, namespace, page, page, 0)
            result = doctest.DocTestRunner(verbose=False).run(test, clear_globs=False)
            assert not result.failed
            namespace = test.globs
        else:
            exec(block, namespace)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_and_the_readme_lists_every_page(page):
    for target in re.findall(r"\]\(([\w./]+)(?:#[\w-]+)?\)", (ROOT / page).read_text("utf-8")):
        assert ((ROOT / page).parent / target).exists(), target
    assert page == "README.md" or f"]({page})" in (ROOT / "README.md").read_text("utf-8")


def test_every_status_is_explained():
    page = (ROOT / "docs/statuses.md").read_text("utf-8")
    assert [status.name for status in pn.Status if f"`{status.name}`" not in page] == []


def test_the_reference_holds_every_public_name():
    pages = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.rst"))
    assert set(pn.__all__) <= set(re.findall(r"\.\. auto\w+:: (?:pnlp_jax\.)?(\w+)[(\n]", pages))


@pytest.mark.parametrize("program", ["-m pytest", "sphinx-build"])
def test_readme_gives_the_commands_that_ci_runs(program):
    script = (ROOT / ".ci/run").read_text()
    lines = (ROOT / "README.md").read_text("utf-8").splitlines()
    command = next(line for line in lines if program in line)
    assert all(step in script for step in command.split(" && "))


def public_objects():
    """Each public function and class by name, and the methods and properties of those classes."""
    for module in (pn, pn.problems):
        for name in module.__all__:
            thing = getattr(module, name)
            if not inspect.ismodule(thing):
                yield name, thing
            for key in vars(thing) if inspect.isclass(thing) else ():
                member = getattr(thing, key, None)
                is_code = inspect.isroutine(member) or isinstance(member, property)
                if is_code and (key == "__call__" or not key.startswith("_")):
                    yield f"{name}.{key}", member


def missing_parts(name, thing):
    """What the docstring lacks. A method's example may stand in the docstring of its class."""
    text = inspect.cleandoc(thing.__doc__ or "")
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n?|\n)+)", text, re.MULTILINE))
    section, entries = "Args", []
    if inspect.isroutine(thing):
        signature = inspect.signature(thing)
        entries = [entry for entry in signature.parameters if entry not in ("self", "cls")]
        if signature.return_annotation is not None and "Returns" not in sections:
            yield "Returns"
    elif isinstance(thing, enum.EnumType):
        section, entries = "Attributes", list(thing.__members__)
    elif dataclasses.is_dataclass(thing):
        own = inspect.get_annotations(thing)
        section, entries = "Attributes", [entry for entry in own if not entry.startswith("_")]
    described = re.findall(r"^    \**(\w+):", sections.get(section, ""), re.MULTILINE)
    yield from (f"{section}: {entry}" for entry in entries if entry not in described)
    if not text:
        yield "a summary"
    if "." not in name and ">>>" not in sections.get("Example", ""):
        yield "Example"


def test_public_docstrings_have_their_arguments_their_result_and_an_example():
    missing = {name: list(missing_parts(name, thing)) for name, thing in public_objects()}
    assert {"solve", "Atlas.__call__", "Solution.success", "double_well"} <= set(missing)
    assert {name: parts for name, parts in missing.items() if parts} == {}
