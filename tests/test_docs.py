import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import jaxsv as sv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(sv.__path__, "jaxsv.")
    if module.name != "jaxsv.__main__"
]
DOCTESTS = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


def examples(page):
    return re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8"))


def quick_if_readme(page):
    return pytest.param(page, id=page.name, marks=[] if page == PAGES[0] else pytest.mark.slow)


@pytest.mark.parametrize("page", [quick_if_readme(page) for page in PAGES if examples(page)])
def test_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_examples_of_a_docstring_print_what_they_show(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = {"sv": sv, "jax": jax, "jnp": jnp, "np": np}
    assert doctest.DocTestRunner().run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!http)([^)#\s]+\.\w+|[^)#\s]+/)[^)]*\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
