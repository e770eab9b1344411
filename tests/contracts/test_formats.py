"""What every release wrote still opens, and means the same.

`formats/N` was written once, by `formats/write.py` in the release that brought version N.
"""

import inspect
import io
import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from formats import objects
from reference import ROOT, UNREVIEWED, close, wave, wave_numpy

import torchko
from torchko import _legacy
from torchko._utils import pickling
from torchko.cli.main import main
from torchko.results.storage import VERSION

pytestmark = UNREVIEWED

FORMATS = ROOT / "tests/contracts/formats"
ignore_warnings = pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")


def frozen(pattern, but=None):
    paths = [path for path in sorted(FORMATS.glob(f"*/{pattern}")) if path.stem != but]
    assert paths
    names = [f"{path.relative_to(FORMATS).parts[0]}-{path.stem}" for path in paths]
    return pytest.mark.parametrize("path", paths, ids=names)


def expected_of(path):
    return json.loads((path.parent / "expected.json").read_text("utf-8"))[path.stem]


@pytest.fixture
def band_as_released(path, monkeypatch):
    """0.1.0 left the smoothing bias out of its bands. Without it, they must be as they were."""
    if path.relative_to(FORMATS).parts[0] == "1":
        monkeypatch.setattr("torchko.results.predicting.rejected_outputs", lambda *_: [])


def assert_same(found, expected, rtol, where="value"):
    """Compare nested plain values. `found` may have gained keys."""
    if isinstance(expected, dict):
        for name, part in expected.items():
            assert_same(found[name], part, rtol, f"{where}.{name}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, part in enumerate(expected):
            assert_same(found[index], part, rtol, f"{where}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=rtol, abs=1e-12), where
    else:
        assert found == expected, where


@pytest.fixture
def fit_as_released(path, monkeypatch):
    """An emulator is observed through a new fit. Up to 0.2.0, that left out its error."""
    if path.relative_to(FORMATS).parts[0] in ("1", "2"):
        monkeypatch.setattr("torchko.inference.methods.emulated.MOST_VALUES", 0)


class Recording(pickle.Unpickler):
    """Notes which of torchko's modules a pickle names."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.modules = set()

    def find_class(self, module, name):
        if module.partition(".")[0] == "torchko":
            self.modules.add(module)
        return super().find_class(module, name)


def through_a_new_pickle(value):
    content = pickle.dumps(value)
    unpickler = Recording(content)
    loaded = unpickler.load()
    assert unpickler.modules == {"torchko"}
    assert isinstance(value, Warning) or pickling.VERSION_KEY.encode() in content
    assert type(loaded) is type(value)
    return loaded


def test_every_released_version_has_files():
    """A new release must bring files of the version that it writes."""
    for version in range(1, VERSION + 1):
        assert list((FORMATS / str(version)).glob("*.torchko"))


@frozen("*.torchko")
def test_a_stored_result_opens_and_predicts_as_it_did(path, band_as_released, monkeypatch):
    expected = expected_of(path)
    kernel = objects.kernel() if path.stem == "kernel" else None
    result = torchko.load(path, None if "emulator" in path.stem else wave, kernel=kernel)
    options = objects.PREDICT_OPTIONS.get(path.stem, {})
    prediction = result.predict([0.5, 2.0], **options)
    close(result.interval(), expected["theta"], 1e-5)
    close(prediction.interval(), expected["prediction"], 1e-5)
    heights = ["a[first]", "a[second]"] if path.stem == "groups" else ["a"]
    assert list(result.params) == expected.get("names", [*heights, "b"])
    monkeypatch.undo()
    close(result.predict([0.5, 2.0], **options).mean, prediction.mean, 1e-12)


@ignore_warnings
@frozen("runs.jsonl")
def test_a_stored_log_resumes(path, tmp_path):
    fit = objects.search_from_bounds(shutil.copy(path, tmp_path), lambda x, t: pytest.fail("ran"))
    x = np.arange(1, 7) / 2
    close(fit.runs.y, [wave_numpy(x, theta) for theta in fit.runs.theta.numpy()])


@ignore_warnings
@frozen("program.jsonl")
def test_the_stored_log_of_a_program_resumes(path, tmp_path):
    _, *records = map(json.loads, path.read_text("utf-8").splitlines())
    fit = objects.search_of_a_program(shutil.copy(path, tmp_path), lambda _: pytest.fail("ran"))
    close(fit.runs.theta, [record["theta"] for record in records])


@ignore_warnings
@frozen("many/*.torchko")
def test_many_stored_fits_give_what_they_gave(path):
    assert_same(objects.observe(torchko.load(path, wave)), expected_of(path), 1e-5)


@frozen("command_line/*.torchko")
def test_the_command_line_predicts_from_a_stored_formula(path, band_as_released, capsys):
    assert main(["predict", str(path), str(path.parent / "new.csv"), "--json"]) == 0
    assert_same(json.loads(capsys.readouterr().out), expected_of(path), 1e-5)


@ignore_warnings
@frozen("pickles/*.pkl", but="exports")
def test_a_frozen_pickle_gives_what_it_gave(path, fit_as_released, band_as_released):
    assert_same(objects.observe(pickle.loads(path.read_bytes())), expected_of(path), 1e-5)


@ignore_warnings
@frozen("pickles/*.pkl", but="exports")
def test_a_frozen_pickle_can_be_pickled_anew(path, fit_as_released, band_as_released):
    loaded = through_a_new_pickle(pickle.loads(path.read_bytes()))
    assert_same(objects.observe(loaded), expected_of(path), 1e-5)


@frozen("pickles/*.pt")
def test_a_whole_model_from_torch_save(path):
    model = torch.load(path, weights_only=False)
    assert_same(objects.observe(model), expected_of(path), 1e-5)


@frozen("state_dicts/*.pt")
def test_a_state_dict_keeps_its_meaning(path):
    _, make_new = objects.STATE_DICTS[path.stem]
    module = make_new()
    module.load_state_dict(torch.load(path, weights_only=True))
    assert_same(objects.observe(module.eval()), expected_of(path), 1e-7)


@frozen("pickles/exports.pkl")
def test_names_pickled_by_reference_are_found(path):
    loaded = pickle.loads(path.read_bytes())
    del loaded["Emulator"]  # its old path serves to read the pickles of its instances
    assert loaded.items() <= objects.exports().items()


def test_functions_pickle_by_their_public_path():
    functions = list(filter(inspect.isfunction, objects.exports().values()))
    unpickler = Recording(pickle.dumps(functions))
    assert unpickler.load() == functions
    assert unpickler.modules == {"torchko", "torchko.theory"}


MAKERS = objects.PICKLED | {
    "posterior_prediction": lambda: objects.PICKLED["posterior"]().predict(objects.X_NEW)
}


@ignore_warnings
@pytest.mark.parametrize("name", MAKERS)
def test_a_new_pickle_holds_a_public_path_and_a_version(name):
    value = MAKERS[name]()
    unused = through_a_new_pickle(value)
    expected = objects.observe(value)
    assert_same(objects.observe(unused), expected, 1e-7)
    # Predicting has filled the caches, which must not get in the way.
    used = through_a_new_pickle(value)
    assert_same(objects.observe(used), objects.observe(value), 1e-7)


def test_a_pickle_from_a_newer_release_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "VERSION", pickling.VERSION + 1)
        content = pickle.dumps(objects.PICKLED["design_quality"]())
    with pytest.raises(ValueError, match="upgrade torchko"):
        pickle.loads(content)


def test_every_old_path_leads_somewhere():
    for path, homes in _legacy.OLD_PATHS.items():
        module = sys.modules[f"torchko.{path}"]
        assert all(callable(getattr(module, name)) for name in homes)
        assert not hasattr(module, "unknown")


def test_an_old_pickle_imports_torchko_itself():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).separation)"
    path = FORMATS / "1" / "pickles" / "design_quality.pkl"
    output = subprocess.check_output([sys.executable, "-c", script], input=path.read_bytes())
    assert float(output) == expected_of(path)["separation"]


def test_the_old_paths_import_nothing_heavy():
    script = "import sys, torchko; assert not {'numpy', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
