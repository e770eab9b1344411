"""The process around a fit: other threads, limits on memory, and ArviZ's versions and cache."""

import os
import pickle
import re
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import gpytorch
import linear_operator
import matplotlib
import numpy as np
import psutil
import pytest
import threadpoolctl
import torch
from botorch.fit import fit_gpytorch_mll
from reference import exponential, wave, wave_data

import torchko
from torchko._utils import memory
from torchko._utils.memory import check_memory, free_memory
from torchko._utils.threads import ignoring, running_botorch, taking_turns
from torchko.model.parameters.distributions import reference_draws
from torchko.sampling.convergence import as_arviz, effective_draws, import_arviz, split_rhat
from torchko.simulators.derivatives.jacobians import forward_mode
from torchko.simulators.ode import lsoda

GIB = 2**30
CPU = torch.device("cpu")
X = torch.linspace(0.1, 3, 12, dtype=torch.float64)
Y = 2 * torch.exp(-0.7 * X) + 0.03 * torch.sin(7 * X)
BOUNDS = {"a": (0.5, 4), "k": (0.1, 2)}
PATIENCE = 60  # seconds, after which a thread counts as stuck


def pause():
    time.sleep(0.0005)  # lets another thread in


def decay(x, theta):
    pause()
    return exponential(x, theta)


class Decay(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.a = torch.nn.Parameter(torch.tensor(1.0))
        self.k = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        pause()
        return self.a * torch.exp(-self.k * x)


class SlowKernel(gpytorch.kernels.RBFKernel):
    def forward(self, *inputs, **options):
        pause()
        return super().forward(*inputs, **options)


class SlowNormal(torch.distributions.Normal):
    def sample(self, shape):
        pause()
        return super().sample(shape)


def global_state():
    settings = {
        (name, key): value
        for module in (gpytorch.settings, linear_operator.settings)
        for name, setting in vars(module).items()
        if isinstance(setting, type)
        for key in ("_state", "_global_value", "_global_double_value")
        if (value := getattr(setting, key, None)) is not None
    }
    return {
        "filters": list(warnings.filters),
        "settings": settings,
        "blas": [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        "threads": torch.get_num_threads(),
        "torch": torch.get_rng_state().tolist(),
        "numpy": np.random.get_state()[1].tolist(),
    }


MODULE = torchko.from_module(Decay())
ODE = torchko.from_ode(lambda t, state, theta: -theta[1] * state, lambda theta: theta[:1])


def plain_fit(index):
    return torchko.calibrate(decay, X, Y + 0.01 * index, [1, 1]).theta


def shared_module(index):
    return torchko.calibrate(MODULE, X, Y + 0.01 * index).theta


def shared_ode(index):
    return torchko.calibrate(ODE, X, Y + 0.01 * index, [1, 1]).theta


def own_kernel(index):
    return torchko.calibrate(decay, X, Y + 0.01 * index, [1, 1], kernel=SlowKernel()).theta


def forward_jacobian(index):
    theta = X.new_tensor([1.0 + index, 0.5])
    return torch.cat([forward_mode(lambda t: decay(X, t), theta, batch)[1] for batch in (1, 2)])


def prior_draws(index):
    return torch.from_numpy(reference_draws(SlowNormal(float(index), 1.0)))


def chain_statistics(index):
    draws = np.random.default_rng(index).normal(size=(4, 5000, 20))
    return torch.from_numpy(effective_draws(draws))


def gp_model(index):
    y = Y[:, None] + 0.01 * index
    model = torchko.KOModel(X[:, None], y, lambda x, t: decay(x[:, 0], t), [1.0, 1.0])
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    posterior = model.condition_on_observations(X[:1, None] + 0.1, y[:1]).posterior(X[:, None] / 2)
    return torch.cat([posterior.mean, posterior.variance]).detach()


def expensive_fit(index):
    def run(x, theta):
        return theta[0] * np.exp(-theta[1] * x)

    y = Y + 0.01 * index
    with ignoring(torchko.CalibrationWarning):  # of so small a budget
        return torchko.calibrate_expensive(run, X, y, bounds=BOUNDS, budget=12, starts=1).theta


@pytest.mark.parametrize(
    "task",
    [
        plain_fit,
        shared_module,
        shared_ode,
        own_kernel,
        forward_jacobian,
        prior_draws,
        gp_model,
        chain_statistics,
        pytest.param(expensive_fit, marks=pytest.mark.study),
    ],
)
def test_threads_give_the_serial_results_and_leave_the_process_as_it_was(task):
    count = 2 if task is expensive_fit else 4
    serial = [task(index) for index in range(count)]
    before = global_state()
    with ThreadPoolExecutor(count) as pool:
        together = list(pool.map(task, range(count), timeout=PATIENCE))
    assert global_state() == before
    torch.testing.assert_close(together, serial, rtol=1e-9, atol=0)


def test_an_older_lsoda_solves_in_one_thread_at_a_time(monkeypatch):
    inside = []
    crowds = []
    odeint = lsoda.odeint

    def counting(*arguments, **options):
        inside.append(None)
        time.sleep(0.02)
        crowds.append(len(inside))
        inside.pop()
        return odeint(*arguments, **options)

    monkeypatch.setattr(lsoda, "_HAS_STATE_PER_THREAD", False)
    monkeypatch.setattr(lsoda, "odeint", counting)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda rate: ODE(X, [1.0, rate]), [0.5, 1.0, 2.0]))
    assert set(crowds) == {1}


def test_an_ode_may_be_solved_inside_another():
    def rhs(t, state, theta):
        return -ODE([1.0], theta)[0] * state

    outer = torchko.from_ode(rhs, [1.0], rtol=1e-6)
    assert outer([1.0], [1.0, 1.0]).item() == pytest.approx(np.exp(-np.exp(-1)), rel=1e-5)


def test_a_silenced_thread_silences_no_other():
    entered = threading.Event()
    finished = threading.Event()

    def silent():
        with ignoring():
            entered.set()
            finished.wait(PATIENCE)
            warnings.warn("hidden", stacklevel=1)

    with (
        warnings.catch_warnings(record=True, action="always") as seen,
        ThreadPoolExecutor() as pool,
    ):
        result = pool.submit(silent)
        entered.wait(PATIENCE)
        warnings.warn("shown", stacklevel=1)
        finished.set()
        result.result()
    assert [str(warning.message) for warning in seen] == ["shown"]


def test_only_the_named_warnings_are_ignored_and_copies_of_the_filters_ignore_none():
    with ignoring(UserWarning, "hint"):
        warnings.warn("hint: slow", stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("another", stacklevel=1)
        copies = [warnings.filters[0], pickle.loads(pickle.dumps(warnings.filters[0]))]
    assert [pattern.match("hint") for _, pattern, *_ in copies] == [None, None]


def test_a_doubt_is_not_lost_while_botorch_records_warnings():
    entered = threading.Event()

    def optimise():
        with running_botorch(), warnings.catch_warnings(record=True):
            entered.set()
            time.sleep(0.5)

    with pytest.warns(torchko.CalibrationWarning), ThreadPoolExecutor() as pool:
        pool.submit(optimise)
        entered.wait(PATIENCE)
        torchko.calibrate(lambda x, theta: theta[0] * x, [1], [2], [1])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_does_not_wait_for_a_thread_that_it_lacks():
    def work():
        with taking_turns():
            pass

    worker = torch.multiprocessing.get_context("fork").Process(target=work, daemon=True)
    with taking_turns():
        starter = threading.Thread(target=worker.start)
        starter.start()
        starter.join()
    worker.join(PATIENCE)
    assert worker.exitcode == 0


def test_the_library_uses_no_tool_that_is_unsafe_in_threads():
    """The command line owns its process, and is exempt."""
    unsafe = re.compile(
        r"^ *with .*catch_warnings\(|^from functools import .*cached_property", re.M
    )
    package = Path(torchko.__file__).parent
    files = [path for path in package.rglob("*.py") if package / "cli" not in path.parents]
    assert [path.name for path in files if unsafe.search(path.read_text("utf-8"))] == []


def test_a_module_may_first_run_inside_a_transform():
    simulator = torchko.from_module(Decay())
    theta = X.new_tensor([2.0, 0.7])
    gradient = torch.func.grad(lambda t: simulator(X, t).sum())(theta)
    torch.testing.assert_close(gradient[0], torch.exp(-0.7 * X).sum())


def version_2(folder, limit, used=0, stat=""):
    names = ("memory.max", "memory.current", "memory.stat")
    return {f"{folder}/{name}": text for name, text in zip(names, (limit, used, stat))}


def version_1(folder, limit, used=0, stat=""):
    names = ("memory.limit_in_bytes", "memory.usage_in_bytes", "memory.stat")
    return {f"memory/{folder}/{name}": text for name, text in zip(names, (limit, used, stat))}


GROUPS = {
    "none, as on Windows": (None, {}, 20),
    "no limit": ("0::/", version_2(".", "max"), 20),
    "above the machine's": ("0::/", version_2(".", 64 * GIB), 20),
    "in use": ("0::/", version_2(".", 8 * GIB, 7 * GIB, f"anon {7 * GIB}"), 1),
    "over the limit": ("0::/", version_2(".", GIB, 2 * GIB), 0),
    "page cache, but not shared memory": (
        "0::/",
        version_2(
            ".",
            8 * GIB,
            8 * GIB,
            f"file {7 * GIB}\nshmem {2 * GIB}\nactive_file {2 * GIB}\ninactive_file {3 * GIB}",
        ),
        5,
    ),
    "nested": ("0::/job/step", version_2("job/step", 2 * GIB) | version_2("job", "max"), 2),
    "a parent that siblings fill": (
        "0::/job/step",
        version_2("job/step", 4 * GIB) | version_2("job", 8 * GIB, 7 * GIB),
        1,
    ),
    "another's": ("0::/mine", version_2("theirs", GIB), 20),
    "v1 without a limit": ("4:memory:/", version_1(".", 2**63 - 4096), 20),
    "v1 nested, beside v2": (
        "5:cpu,cpuacct:/other\n4:memory:/job\n0::/",
        version_1("job", 4 * GIB, 3 * GIB, f"inactive_file 0\ntotal_inactive_file {2 * GIB}"),
        3,
    ),
    "v1 under the host's name": ("4:memory:/docker/1f", version_1(".", 2 * GIB), 2),
}


@pytest.mark.parametrize(("membership", "files", "expected"), GROUPS.values(), ids=GROUPS)
def test_free_memory_in_control_groups(tmp_path, monkeypatch, membership, files, expected):
    if membership is not None:
        files = files | {"cgroup": membership}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_MOUNT", tmp_path)
    monkeypatch.setattr(memory, "_PROCESS_LIMITS", {})
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=20 * GIB))
    assert free_memory(CPU) == expected * GIB


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize(("resource", "use"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_free_memory_is_what_a_limit_on_the_process_lets_through(resource, use):
    process = psutil.Process()
    resource = getattr(psutil, resource)
    soft, hard = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), use) + GIB // 2, hard))
    try:
        free = free_memory(CPU)
        np.empty(int(0.9 * free), np.uint8)
        with pytest.raises(MemoryError):
            np.empty(int(1.2 * free), np.uint8)
    finally:
        process.rlimit(resource, (soft, hard))


def test_torchs_cache_on_a_card_is_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (GIB, 16 * GIB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 15 * GIB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 4 * GIB)
    with pytest.raises(ValueError, match=r"12\.0 GiB is free"):
        check_memory(50_000, 1, torch.device("cuda:0"), "")


def test_a_missing_arviz_shows_before_the_simulator_runs(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="bayes"):
        torchko.sample_posterior(lambda x, theta: pytest.fail("it ran"), X, Y, bounds=BOUNDS)


@pytest.mark.study
def test_arviz_imports_without_a_cache(tmp_path):
    blocked = tmp_path / "a file"
    blocked.touch()
    program = (
        "import os; from torchko.sampling.convergence import import_arviz;"
        "import_arviz().rhat; print(os.environ['XDG_CACHE_HOME'])"
    )
    settings = {"XDG_CACHE_HOME": str(blocked), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    printed = subprocess.check_output([sys.executable, "-c", program], env=os.environ | settings)
    assert printed.decode().strip() == str(blocked)


def test_either_version_of_arviz_gives_the_same_statistics():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    arviz = import_arviz()
    tails = [arviz.ess(draws[..., 0], method="quantile", prob=tail) for tail in (0.05, 0.95)]
    assert effective_draws(draws, "tail") == pytest.approx([float(min(tails))])
    assert effective_draws(draws) == pytest.approx([2000], rel=0.15)
    assert split_rhat(draws) == pytest.approx([1], abs=0.01)
    np.testing.assert_array_equal(as_arviz({"posterior": {"a": draws}}).posterior["a"], draws)


@pytest.mark.parametrize("options", [{}, {"lam": "reml"}, {"bounds": [(0, 5), (1, 2)]}], ids=str)
def test_the_simulator_of_a_small_fit_keeps_its_threads(options):
    seen = set()

    def simulator(x, theta):
        seen.add(torch.get_num_threads())
        return wave(x, theta)

    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        torchko.calibrate(simulator, *wave_data(), [2, 1.5], **options)
        seen.add(torch.get_num_threads())
    finally:
        torch.set_num_threads(before)
    assert seen == {3}
