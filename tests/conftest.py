import gc
import os
from pathlib import Path

import matplotlib
import pytest
import threadpoolctl
import torch
from hypothesis import settings

matplotlib.use("Agg")
# Scripts that tests run in a process of their own import the shared problems too.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Each worker has one core; more threads would only fight over it.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        help='Run the checks of tests/second_device on this device, such as "cuda". '
        '"second" is a stand-in for a GPU.',
    )


def pytest_configure(config):
    if device := config.getoption("--device"):
        os.environ["TORCHKO_TEST_DEVICE"] = device
        config.addinivalue_line("python_files", "check_*.py")
        if config.args_source != config.ArgsSource.ARGS:
            config.args = [str(Path(__file__).parent / "second_device")]


def pytest_collection_finish():
    gc.freeze()  # spares each later collection the million objects of the imports


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
