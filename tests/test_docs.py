"""The examples in the README, the docs and the docstrings run."""

import doctest
import importlib
import re
import shlex

import pytest

from sh_jax.experiments import default_config
from tests.helpers import ROOT
from tests.matrices.own import registered

PAGES = [ROOT / "README.md", ROOT / "WORKSPACE.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def _own_registry():
    with registered():
        yield


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("```python|\nsh-jax ", p.read_text())],
    ids=lambda p: p.name,
)
@pytest.mark.usefixtures("_own_registry")
def test_examples(page, cli):
    """As they stand, in an empty folder."""
    names, ran = {}, 0
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(block, names)
            ran += 1
        for command in re.findall(r"^sh-jax (.*)", block.replace("\\\n", ""), re.M):
            words = shlex.split(command, comments=True)
            if words[0] in ("sweep", "report"):  # These take minutes; their fields must exist.
                config = default_config()
                for field in re.findall(r"--config\.([\w.]+)", command):
                    assert config[field] is not None
                words.append("--help")
            status, _, errors = cli(*words)
            assert status == 0, errors
            ran += 1
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_config_field_is_documented():
    manual, config = (ROOT / "docs/sweeps.md").read_text(), default_config()
    fields = [*(set(config) - {"data"}), *(f"data.{name}" for name in config.data)]
    assert [field for field in fields if f"`{field}`" not in manual] == []


@pytest.mark.parametrize("name", ["sh_jax", "sh_jax.nn", "sh_jax.sklearn", "sh_jax.search.index"])
def test_docstrings(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted > failed == 0
