"""The checks of `second_device`, in a process of their own. `.ci/run` runs the slower ones."""

import subprocess
import sys

import pytest
from reference import ROOT
from second_device.backend import COMPILER

CHECKS = ROOT / "tests/second_device"


@pytest.mark.skipif(COMPILER is None, reason="the second device needs a C++ compiler")
@pytest.mark.skipif(sys.platform != "linux", reason="the second device is built for Linux")
def test_placement_and_examples_on_a_second_device():
    files = [CHECKS / "check_placement.py", CHECKS / "check_examples.py"]
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *files]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
