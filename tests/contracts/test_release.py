"""The names, parameters, attributes and flags of every release still exist. More may be added."""

import importlib
import json

import pytest
from formats import objects, surface
from reference import ROOT

import torchko

RECORDS = sorted((ROOT / "tests/contracts/formats").glob("*/surface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# These defaults are spelt differently now, and mean the same: (parameter, released, present).
RESPELT = {("lam", "'improved'", "None")}


def recorded(section):
    cases = [
        pytest.param(name, released, id=f"{path.parent.name}-{name}")
        for path in RECORDS
        for name, released in json.loads(path.read_text("utf-8"))[section].items()
    ]
    assert cases
    return pytest.mark.parametrize(("name", "released"), cases)


def positional(signature):
    return [name for name, parameter in signature.items() if parameter["kind"] in POSITIONAL]


def assert_takes_the_same_calls(present, released):
    assert positional(present)[: len(positional(released))] == positional(released)
    for name, parameter in released.items():
        assert present[name]["kind"] == parameter["kind"], name
        defaults = parameter.get("default"), present[name].get("default")
        assert defaults[0] in (None, defaults[1]) or (name, *defaults) in RESPELT, name
    for name in present.keys() - released.keys():
        assert "default" in present[name] or present[name]["kind"].startswith("VAR_"), name


@recorded("exports")
def test_exported_names(name, released):
    module = importlib.import_module(name)
    assert set(released) <= set(module.__all__)
    assert all(callable(getattr(module, export)) for export in released)


@recorded("signatures")
def test_signatures(name, released):
    assert_takes_the_same_calls(surface.signature(objects.exports()[name]), released)


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
@recorded("members")
def test_attributes_and_methods(name, released):
    example = surface.EXAMPLES[name]()
    assert type(example).__name__ == name
    for member, signature in released.items():
        present = surface.member(example, member)
        if signature is None:
            assert present is None, member
        else:
            assert_takes_the_same_calls(present, signature)


@recorded("commands")
def test_flags(name, released):
    present = surface.commands()[name]
    for flag, described in released.items():
        assert present[flag] | {"choices": None} == described | {"choices": None}, flag
        if present[flag]["choices"]:
            assert described["choices"], flag
            assert set(described["choices"]) <= set(present[flag]["choices"]), flag
    assert not [flag for flag in present.keys() - released.keys() if present[flag]["required"]]


@pytest.mark.parametrize(
    ("options", "meaning"),
    [({}, "improved"), ({"method": "sgasp"}, "improved"), ({"method": "l2"}, "reml")],
)
def test_the_default_of_lam_keeps_its_meaning(options, meaning):
    assert objects.fit(**options).lam == objects.fit(lam=meaning, **options).lam


def test_the_citation_names_this_version():
    citation = (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\nversion: {torchko.__version__}\n" in citation
