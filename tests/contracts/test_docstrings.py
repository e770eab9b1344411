"""The examples in the docstrings run, and every public name is documented in full."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest
from reference import ROOT

import torchko

MODULES = [
    module.name
    for module in pkgutil.walk_packages(torchko.__path__, "torchko.")
    if not module.name.endswith("__main__")
]
REFERENCE = re.findall(
    r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.MULTILINE
)


def examples_in(name):
    """Read from the source, since exported functions give `torchko` as their module."""
    source = inspect.getsource(importlib.import_module(name))
    return [text for text in re.findall(r'(?s)"""(.*?)"""', source) if ">>>" in text]


@pytest.mark.parametrize(
    "text",
    [pytest.param(text, id=name) for name in MODULES for text in examples_in(name)],
)
def test_an_example_prints_what_it_shows(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, "example", None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("path", REFERENCE, ids=lambda path: path.rpartition(".")[2])
def test_a_public_name_is_documented_and_typed(path):
    public = pkgutil.resolve_name(path)
    text = inspect.getdoc(public)
    assert "Example:" in text
    if inspect.isfunction(public):
        assert "Returns:" in text
        assert "Raises:" in text
        signature = inspect.signature(public)
        assert "Any" not in str(signature.return_annotation)
        for name, parameter in signature.parameters.items():
            assert f"{name}:" in text
            assert (
                parameter.kind == parameter.VAR_KEYWORD or str(parameter.annotation) != "typing.Any"
            )


def test_the_reference_lists_every_exported_name():
    assert set(torchko.__all__) <= {path.rpartition(".")[2] for path in REFERENCE}
