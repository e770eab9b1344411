"""The short form of examples/benchmarks/coverage.py: intervals hold their level on fixed truths."""

import runpy

import pytest
from reference import ROOT, close

BENCHMARKS = ROOT / "examples" / "benchmarks"


@pytest.fixture(scope="module")
def benchmark():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(BENCHMARKS)
        yield runpy.run_path(str(BENCHMARKS / "coverage.py"))


def test_the_targets_are_right(benchmark):
    # For a line through 0 on [0, 1], the minimiser is 3∫x·truth(x)dx.
    close(benchmark["l2_minimiser_of"]("plumlee"), 3.56528, 1e-5)
    close(benchmark["limit_of"]("correct"), 1.7)


@pytest.mark.study
def test_intervals_hold_their_level(benchmark):
    cells = benchmark["run"](["bayarri", "plumlee", "wong", "park"], {20: 3, 100: 1})
    means = cells.mean()
    # Thirty-two data sets leave each mean uncertain by about 0.02 for a band, and 0.04 for θ.
    assert means[["default", "adaptive", "new y"]].between(0.91, 0.995).all(), means
    assert means[["linear", "limit", "l2"]].min() >= 0.87, means
    assert means["RMSE ratio"] <= 1.1


@pytest.mark.study
def test_l2_does_not_collapse_with_four_inputs_and_twenty_rows(benchmark):
    assert benchmark["score_cell"]("park", 20, "low", 6)["l2"] >= 0.8
