"""Saving and loading."""

import hashlib
import io
import os
import pickle
import re
import struct
import zipfile

import numpy as np
import pytest
import torch
from reference import ROOT, calibrate_under, close, wave, wave_data

import torchko
from torchko._utils.checks import as_builtin
from torchko._utils.diagnostics import Diagnostic
from torchko.api.experiment import prepare
from torchko.inference.methods.solve import solve
from torchko.inference.problem import build_problem
from torchko.inference.settings import Settings
from torchko.model.parameters.parameter_set import ParameterSet
from torchko.model.parameters.parsing import parse_parameters
from torchko.results import export, storage
from torchko.results.export import restore
from torchko.solvers.limits import SolverLimits

X, Y = wave_data(12, repeats=2)
VERSION_1 = ROOT / "tests/contracts/formats" / "1"


@pytest.fixture
def path(tmp_path):
    torchko.calibrate(wave, X, Y, [2, 1.5]).save(tmp_path / "fit")
    return tmp_path / "fit"


def assert_same(fit, loaded, **where):
    assert str(loaded) == str(fit)
    assert loaded.diagnostics == fit.diagnostics
    for read in (
        lambda f: f.cov,
        lambda f: f.sampling_cov,
        lambda f: f.predict([-1, 0.5, 2], True, **where).interval(),
        lambda f: f.loo(**where).std.nan_to_num(),
    ):
        assert torch.equal(read(loaded), read(fit))


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
@pytest.mark.parametrize(
    "options",
    [
        *(
            {"method": m, "solver": s}
            for m in ("ko", "l2", "sgasp", "orthogonal")
            for s in ("dense", "statespace")
        ),
        *(
            {"method": m, "solver": "lowrank", "nu": nu, "lam": 1e-3}
            for m in ("ko", "l2")
            for nu in (0.5, 2.5)
        ),
        {"method": "ls", "weights": np.arange(1, 25)},
        {"noise_std": 0.05, "lengthscale": "learn", "nu": 1.2},
        {"bounds": [(0, 2), (1.5, None)]},
    ],
    ids=str,
)
def test_a_loaded_fit_is_identical(options, tmp_path):
    # The file must bring its solver along, whatever a later release would choose.
    limits = SolverLimits(first_rank=4, most_work=12 * 8**2)
    fit = calibrate_under({"limits": limits}, wave, X, Y, [2, 1.5], **options)
    fit.save(tmp_path / "fit")
    assert_same(fit, torchko.load(tmp_path / "fit", wave))


def pair(x, theta):
    return torch.stack([wave(x, theta), 5 * wave(x, theta)], 1)


def test_several_experiments_with_gaps(tmp_path):
    y = np.c_[Y, np.r_[np.nan, 5 * Y[1:] + 0.1]]
    experiments = [
        torchko.Experiment(pair, X, y, name="pair"),
        torchko.Experiment(wave, *wave_data(9, 1)),
    ]
    fit = torchko.calibrate_joint(experiments, {"a": 2, "b": 1.5}, nan_policy="omit")
    fit.save(tmp_path / "fit")
    assert_same(fit, torchko.load(tmp_path / "fit", [pair, wave]), experiment="pair")
    assert_same(fit, pickle.loads(pickle.dumps(fit)), experiment=1)
    with pytest.raises(ValueError, match="different simulator"):
        torchko.load(tmp_path / "fit", [wave, pair])


def test_another_simulator_is_refused(path):
    theta = torchko.load(path, wave).theta
    for other in (
        lambda x, t: wave(x, t) + 1e-5,
        lambda x, t: wave(x, 2 * t - theta),
        lambda x, t: t[2] * x,
    ):
        with pytest.raises(ValueError, match="different simulator"):
            torchko.load(path, other)
    with pytest.raises(ValueError, match="pass its simulator"):
        torchko.load(path)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_damaged_foreign_and_newer_files(path, tmp_path):
    good, stored = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = good.replace(Y[:1].tobytes(), (Y[:1] + 1).tobytes())
    for content in (b"", good[: len(good) // 2], flipped, b"x,y\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            torchko.load(path, wave)
    for foreign in ({"weight": torch.ones(1)}, stored | {"fit": Trap(str(tmp_path / "ran"))}):
        torch.save(foreign, path)
        with pytest.raises(ValueError, match="not a file that torchko saved"):
            torchko.load(path, wave)
    assert not (tmp_path / "ran").exists()
    torch.save(stored | {"version": 99}, path)
    with pytest.raises(ValueError, match="newer format version 99"):
        torchko.load(path, wave)


def assert_refused(path):
    with pytest.raises(ValueError, match="damaged"):
        torchko.load(path, wave)


def leaves(value, place=()):
    """Each tensor and plain value, by the keys that lead to it."""
    if not isinstance(value, dict | list):
        return {place: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, item in items for at, leaf in leaves(item, (*place, key)).items()}


def plain_leaves(path):
    return {at: ascii(as_builtin(leaf)) for at, leaf in leaves(storage.read(path)).items()}


def test_a_flipped_bit_is_refused_or_harmless(path):
    good = path.read_bytes()
    expected = plain_leaves(path)
    directory = [found.start() for found in re.finditer(b"PK\x01\x02", good)]
    anywhere = np.random.default_rng(0).choice(8 * len(good), 400, replace=False)
    in_an_entry = range(8 * directory[-3], 8 * (directory[-3] + 46))
    folder_flags = [8 * (entry + 38) + 4 for entry in directory]
    refused = 0
    for bit in (*anywhere, *in_an_entry, *folder_flags):
        damaged = bytearray(good)
        damaged[bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        try:
            found = plain_leaves(path)
        except ValueError:
            assert_refused(path)
            refused += 1
        else:
            assert found == expected, bit
    assert refused > 200


def changed(value):
    """A value as like it as can be."""
    if isinstance(value, torch.Tensor):
        entries = value.numpy().flatten()
        entries.view(np.uint8)[0] ^= 1
        return torch.from_numpy(entries).reshape(value.shape)
    if isinstance(value, float):
        return float(np.nextafter(value, 0.123))
    return 0 if value is None else None


def test_the_checksum_covers_every_value(path):
    """These archives are whole, so only the checksum can tell."""
    good = path.read_bytes()
    for *way, last in leaves(torch.load(path, weights_only=True)):
        holder = stored = torch.load(io.BytesIO(good), weights_only=True)
        for key in way:
            holder = holder[key]
        holder[last] = changed(holder[last])
        torch.save(stored, path)
        assert_refused(path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_with_a_checksum_cannot_pass_for_an_older_one(path, version):
    torch.save(torch.load(path, weights_only=True) | {"version": version}, path)
    assert_refused(path)


def test_the_checksum_is_the_one_that_the_manual_defines(tmp_path):
    table = torch.tensor([[1.0, 3.0], [2.0, 4.0]], dtype=torch.float64).T
    storage.write({"b": (0.1, None, True, "é"), "a": table}, tmp_path / "file")
    text = b"dict 2\n'a'\ntensor float64 [2, 2]\n" + struct.pack("<4d", 1, 2, 3, 4)
    text += b"'b'\nlist 4\n0.1\nNone\nTrue\n'\\xe9'\n"
    written = torch.load(tmp_path / "file", weights_only=True)
    assert written["checksum"] == hashlib.sha256(text).hexdigest()


def test_torch_is_not_handed_the_formats_in_which_it_may_run_code(path, monkeypatch):
    loaded, prefixed = [], b"another format" + path.read_bytes()
    monkeypatch.setattr(torch, "load", lambda *arguments, **options: loaded.append(arguments))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("archive/constants.pkl", b"")
    for content in (path.read_bytes(), prefixed):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a file that torchko saved"):
            torchko.load(path, wave)
    assert not loaded


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        torchko.calibrate(wave, X, 2 * Y, [2, 1.5]).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_warnings_keep_their_codes(tmp_path):
    with pytest.warns(torchko.CalibrationWarning):
        fit = torchko.calibrate(wave, X, Y, [1, 1.5], bounds=[(0, 1), (1, 2)])
    fit.save(tmp_path / "fit")
    assert torch.load(tmp_path / "fit", weights_only=True)["version"] == 3
    for copy in (torchko.load(tmp_path / "fit", wave), pickle.loads(pickle.dumps(fit))):
        assert "on_bound" in [found.code for found in copy.diagnostics]
        assert copy.warnings == fit.warnings


VARYING = ("diagnostics", "response")  # version 1 had no codes, and measured nothing


def keys(value):
    """The nested keys, and nothing of the values."""
    if isinstance(value, dict):
        return {key: keys(item) for key, item in value.items() if key not in VARYING}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [keys(item) for item in value]
    return None


@pytest.mark.parametrize("name", ["ko", "l2", "orthogonal", "joint", "emulator", "posterior"])
def test_version_1_is_upgraded_to_the_keys_that_are_written_now(name, tmp_path):
    upgraded = storage.read(VERSION_1 / f"{name}.torchko")
    restore(upgraded, None if name == "emulator" else wave).save(tmp_path / "again")
    assert keys(upgraded) == keys(storage.read(tmp_path / "again"))


def test_old_warnings_keep_their_text_under_one_code():
    old = torch.load(VERSION_1 / "ko.torchko", weights_only=True)
    fit = restore(old | {"warnings": ["a is on its bound."]}, wave)
    assert fit.warnings == ("a is on its bound.",)
    assert fit.diagnostics[0] == Diagnostic("uncoded", "warning", "a is on its bound.")


def test_a_fixed_parameter_keeps_its_place_and_its_value(tmp_path):
    free = parse_parameters({"b": 1.5}, None).free
    member = prepare(torchko.Experiment(wave, X, Y), torch.device("cpu"), "raise")
    problem = build_problem(ParameterSet(("a", "b"), free, {"a": 2.0}), [member])
    fit = torchko.Fit(solve(problem, Settings()), Settings())
    expected = torchko.calibrate(lambda x, t: wave(x, (2.0, t[0])), X, Y, [1.5])
    close(fit.interval(), [[2, 2], expected.interval()[0].tolist()])
    assert list(fit.params) == ["a", "b"]
    fit.save(tmp_path / "fit")
    assert_same(fit, torchko.load(tmp_path / "fit", wave))


def test_options_and_names_may_be_numpy_strings(tmp_path):
    name, method, lam = np.array(["first", "sgasp", "standard"])
    experiment = torchko.Experiment(wave, X, Y, name=name)
    fit = torchko.calibrate_joint([experiment], [2, 1.5], method=method, lam=lam)
    fit.save(tmp_path / "fit")
    assert_same(fit, torchko.load(tmp_path / "fit", wave), experiment="first")


def test_the_command_line_gets_back_what_it_saved(tmp_path):
    fit = torchko.calibrate(wave, X, Y, {"a": 2, "b": 1.5})
    export.save_result(fit, tmp_path / "fit", {"x": ["time"]})
    outline = export.describe_stored(storage.read(tmp_path / "fit"))
    assert outline == export.StoredOutline(1, 1, None, ("a", "b"), {"x": ["time"]})


class Specimen(torchko.Experiment):
    pass


@pytest.mark.filterwarnings("ignore::torchko.CalibrationWarning")
def test_pickles_name_no_private_path():
    comparison = torchko.compare(wave, X, Y, [1, 1.5], bounds=[(0, 1), (1, 2)], folds=2, starts=1)
    fit = comparison.fits["ko"]
    experiment = Specimen(wave, X, Y, weights=2, name="first")
    experiment.batch = 7
    pickled = pickle.dumps([comparison, fit.predict([1.0]), experiment, torchko.calibrate])
    assert b"torchko." not in pickled

    copies = pickle.loads(pickled)
    assert str(copies[0]) == str(comparison)
    assert copies[0].diagnostics == comparison.diagnostics
    assert torch.equal(copies[1].interval(), fit.predict([1.0]).interval())
    assert isinstance(copies[2], Specimen)
    assert vars(copies[2]).keys() == vars(experiment).keys()
    assert (copies[2].weights, copies[2].name, copies[2].batch) == (2, "first", 7)
