"""The torchko command."""

import io
import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference as ref
import torch
from reference import close, wave, wave_data

import torchko
from torchko.cli.formula import Formulas
from torchko.cli.main import main

X, Y = wave_data(15)
FIT = "calibrate data.csv --x x --y y --model a*sin(b*x) --param a=0:5 --param b=1.3,1:2"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X, "y": Y, "z": 3 * Y + 0.1, "s": 0.1 + X / 50}).to_csv(
        "data.csv", index=False
    )

    def run(command, status=0):
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert bool(code) == bool(status), printed.err
        return printed

    return run


def test_ball(run):
    table = ref.outside("ball/field.csv")
    printed = run(
        f'calibrate {table} --x height --y time --model "sqrt(2*height/g)" --param g=6:14'
    ).out
    assert "\ng          7.855866 " in printed


def test_replicates_side_by_side(run):
    flags = "--x t --y rep1 --y rep2 --y rep3 --replicates"
    flags += " --model 5*exp(-k*t) --param k=1 --method ls --json"
    close(
        json.loads(run(f"calibrate {ref.outside('raw/data_BayBerPau2007.txt')} {flags}").out)[
            "params"
        ]["k"],
        0.6278934,
        3e-7,
    )


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--nu 1.5 --lengthscale 0.7 --lam 0.01 --weights s",
            {"nu": 1.5, "lengthscale": 0.7, "lam": 0.01, "weights": 0.1 + X / 50},
        ),
        ("--method ls --noise-std column4", {"method": "ls", "noise_std": 0.1 + X / 50}),
        ("--method ls --noise_std 0.2", {"method": "ls", "noise_std": 0.2}),
        (
            "--method sgasp --lam-z 3 --solver statespace --starts 2",
            {"method": "sgasp", "lam_z": 3},
        ),
    ],
)
def test_json_holds_the_python_result(run, flags, options):
    found, fit = (
        json.loads(run(f"{FIT} --json {flags}").out),
        torchko.calibrate(wave, X, Y, [2, 1.5], **options),
    )
    close(
        [[found[part][name] for name in "ab"] for part in ("params", "stderr")],
        torch.stack([fit.theta, fit.stderr]),
    )


def test_json_stays_clean_when_the_simulator_prints_and_errors_are_infinite(run, tmp_path):
    (tmp_path / "m.py").write_text(
        "print('hello')\ndef f(x, t):\n    print('again')\n    return t[0] * t[1] * x\n"
    )
    flags = "--simulator m.py:f --param a=1 --param b=1 --json --save fit"
    printed = run(f"calibrate data.csv --x x --y y {flags}")
    assert json.loads(printed.out)["stderr"] == {"a": None, "b": None}
    assert "cannot tell apart a, b" in printed.err
    assert "--simulator" in run("predict fit data.csv", 1).err
    assert run("predict fit data.csv --simulator m.py:f").out.startswith("x,mean,std")


def test_save_and_predict_with_two_outputs(run, tmp_path):
    run(f"{FIT} --y z --model 3*a*sin(b*x) --save fit")
    (tmp_path / "new.csv").write_text("other;X\n7;0,5\n7;2\n")
    found = pd.read_csv(io.StringIO(run("predict fit new.csv --level 0.8 --observation-noise").out))
    fit = torchko.load("fit", lambda x, t: torch.stack([wave(x, t), 3 * wave(x, t)], 1))
    close(found[["z_low", "z_high"]], fit.predict([0.5, 2], True).interval(0.8)[:, 1], 1e-12)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (FIT.replace("data.csv", "none.csv"), "none.csv: No such file"),
        (FIT.replace("--y y", "--y w"), "no column is named 'w'"),
        (FIT.replace("--y y", ""), "required: --y"),
        (FIT.replace("b*x", "b*z"), "not an input; add it with --x"),
        (FIT.replace("b*x", "bb*x"), "Did you mean b?"),
        (FIT.replace("b*x", "b*x/X"), "has both x and X"),
        (FIT.replace("a=0:5", "a=0-5"), "must look like"),
        (FIT.replace("a=0:5", "a=9,0:5"), "outside its bounds"),
        (FIT.replace("a=0:5", "a=9,0:5"), "--param has a = 9,"),
        (FIT.replace("a=0:5", "a=0:"), "a has an open bound, so it needs a start in --param."),
        (FIT.replace("a=0:5", "a=inf"), "--param must be finite"),
        (f"{FIT} --param c=1", "c does not appear"),
        (f"{FIT} --y z", "one --model for each"),
        (f"{FIT.replace('--y y', '--y 2')} --noise-std 4", "write 4.0 for the value, or column4"),
        (f"{FIT} --report fit.pdf", "writes HTML"),
        (f"{FIT} --lam best", "lam must be one of"),
        (f"{FIT} --save data.csv", "would overwrite"),
        (f"{FIT} --report no/page.html", "folder that exists"),
        (
            "calibrate data.csv --x x --y y --simulator bad.py:f --param a=1",
            "bad.py, line 2: ZeroDivisionError",
        ),
        ("calibrate data.csv --x x --y y --simulator bad.py:g --param a=1", "no function named g"),
        ("predict data.csv data.csv", "not a file that torchko saved"),
    ],
)
def test_a_mistake_gives_one_line(run, tmp_path, command, cause):
    (tmp_path / "bad.py").write_text("def f(x, t):\n    return 1 / 0\n")
    printed = run(command, 1)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert cause in printed.err


def test_predict_finds_columns_by_their_header_and_notices_units(run, tmp_path):
    pd.DataFrame({"x (m)": X, "y": Y}).to_csv("data.csv", index=False)
    assert "fit with --lam reml" in " ".join(
        run(f"{FIT.replace('--x x', '--x 1')} --save fit").out.split()
    )
    (tmp_path / "new.csv").write_text("id,x (cm)\n1,2.5\n")
    printed = run("predict fit new.csv")
    assert printed.out.splitlines()[1].startswith("2.5,")
    assert "units differ" in printed.err


def test_predict_tells_columns_apart_by_their_brackets(run, tmp_path):
    pd.DataFrame({"T (in)": X, "T (out)": X**2, "y": Y}).to_csv("data.csv", index=False)
    run("calibrate data.csv --x 1 --x 2 --y y --model a*x1+x2 --param a=1 --save fit")
    (tmp_path / "new.csv").write_text("T (out),T (in)\n4,2\n")
    assert run("predict fit new.csv").out.splitlines()[1].startswith("2.0,4.0,")
    (tmp_path / "new.csv").write_text("T (out),other\n4,2\n")
    assert "more than once" in run("predict fit new.csv", 1).err


def test_predict_notices_a_symbol_in_another_case(run, tmp_path):
    run(f"{FIT} --save fit")
    (tmp_path / "new.csv").write_text("X,other\n4,2\n")
    assert "X is used as x" in run("predict fit new.csv").err


@pytest.mark.parametrize("flags", ["--y z --replicates", "--noise-std s", "--noise-std p"])
def test_columns_that_must_share_a_unit(run, flags):
    pd.DataFrame({"x": X, "y (mm)": Y, "z (m)": Y + 0.1, "s (m)": 1.0, "p (%)": 1.0}).to_csv(
        "data.csv", index=False
    )
    assert "units differ" in run(f"{FIT} --method ls --json {flags}").err


def test_a_leading_minus_and_a_parameter_called_theta0(run):
    flags = "--model -theta0*c*x --param theta0=1 --param c=1 --missing -9,9"
    printed = run(f"calibrate data.csv --x x --y y {flags}").out
    assert "\ntheta0 " in printed
    assert "apart theta0, c" in printed
    assert "--param or narrower bounds" in " ".join(printed.split())


def test_max_runs_stops_the_search(run):
    Path("m.py").write_text(
        "import numpy, torchko\n"
        "@torchko.from_numpy\n"
        "def f(x, t):\n"
        "    print('a run')\n"
        "    return t[0] * numpy.sin(t[1] * x)\n"
    )
    command = "calibrate data.csv --x x --y y --simulator m.py:f --param a=0:5 --param b=0:9 --json"
    assert run(command).err.count("a run") > 40
    capped = run(f"{command} --max-runs 40")
    assert capped.err.count("a run") <= 40
    assert not json.loads(capped.out)["converged"]
    assert "Raise --max-runs" in capped.err


def test_an_explicit_rule_is_not_the_default(run):
    def lam(flags):
        return json.loads(run(f"{FIT} --method l2 --json {flags}").out)["lam"]

    assert lam("") == lam("--lam reml")
    assert lam("") != lam("--lam improved")


def test_a_saved_fit_keeps_the_codes_of_the_table_and_of_the_fit(run):
    with open("data.csv", "a") as table:
        table.write("Measured indoors\n")
    run(f"{FIT.replace('b=1.3,1:2', 'b=1:1.2')} --save fit")
    codes = [found.code for found in torchko.load("fit", wave).diagnostics]
    assert codes[:2] == ["skipped_text", "on_bound"]


def test_a_numpy_simulator_in_a_file_stays_within_its_bounds(run, tmp_path):
    (tmp_path / "m.py").write_text(
        "import numpy, torchko\n"
        "@torchko.from_numpy\n"
        "def f(x, t):\n"
        "    assert 0 <= t[0] <= 1\n"
        "    return t[0] * numpy.sin(1.5 * x)\n"
    )
    printed = run("calibrate data.csv --x x --y y --simulator m.py:f --param a=0:1 --json")
    close(json.loads(printed.out)["params"]["a"], 1)


def test_a_module_in_a_file_brings_its_parameters(run, tmp_path):
    (tmp_path / "m.py").write_text(
        "import torch, torchko\n"
        "f = torchko.from_module(torch.nn.Linear(2, 1))\n"
        "g = lambda x, t: t[0] * x[:, 0]\n"
    )
    command = "calibrate data.csv --x x --x z --y s --method ls --json --simulator m.py"
    params = json.loads(run(f"{command}:f").out)["params"]
    close([params["weight[0,0]"], params["bias"]], [0.02, 0.1])
    assert "Give each parameter with --param" in run(f"{command}:g", 1).err


def test_a_parameter_reaches_the_argument_of_its_name_in_a_file(run, tmp_path):
    (tmp_path / "m.py").write_text("def f(x, a=1.0, b=0.0):\n    return a * x + b\n")
    flags = "--simulator m.py:f --param b=1 --method ls --json"
    printed = json.loads(run(f"calibrate data.csv --x x --y y {flags}").out)
    assert printed["params"] == pytest.approx({"b": np.mean(Y - X)})


def test_x_that_is_also_a_column_names_the_input(run):
    refusal = run("calibrate data.csv --x z --y y --model a*x --param a=1", 1).err
    assert "write `z` if you mean that input" in refusal


def test_the_words_of_users_are_left_alone(run, tmp_path):
    name = 'another theta0 with method="ls"'
    flags = f"--model {shlex.quote(f'`{name}`*x')} --param {shlex.quote(f'{name}=1')}"
    assert f"\n{name} " in run(f"calibrate data.csv --x x --y y {flags}").out
    (tmp_path / "m.py").write_text(f"def f(x, t):\n    raise ValueError({name!r})\n")
    assert name in run("calibrate data.csv --x x --y y --simulator m.py:f --param a=1", 1).err
    (tmp_path / "data.csv").write_text("x,y\n1,2\n2,another theta0\n3,4\n")
    assert "has 'another theta0'" in run(FIT, 1).err


def test_error_bars_that_are_too_small_are_named_by_their_flag(run):
    said = " ".join(run(f"{FIT} --method ls --noise-std 1e-6").out.split())
    assert "as large as --noise-std allows" in said
    assert "Check --noise-std" in said


def test_formulas_follow_the_rules_of_arithmetic():
    text = "-x^2 + lambda*`Flow rate (l/s)`/2e1 - 2**-1*ln(flow_rate) + max(x1, pi)^2^.5 + e"
    x, flow = np.array([1.0, 4.0]), np.array([2.0, 3.0])
    found = Formulas([text], ["X", "Flow rate (l/s)"], ["lambda"])(
        torch.tensor(np.c_[x, flow]), torch.tensor([7.0])
    )
    close(
        found[:, 0],
        -(x**2) + 7 * flow / 20 - np.log(flow) / 2 + np.maximum(x, np.pi) ** 2**0.5 + np.e,
    )


@pytest.mark.parametrize(
    "text",
    [
        *(
            "__import__('os')",
            "a.real",
            "a[0]",
            "open(a)",
            "a if x else 1",
            "2x*a",
            "a//x",
            "1,5*a",
            "",
            "(a)(x)(x)",
        ),
        *(
            "sin(*a)",
            "sin(**a)",
            "sin(a,x)",
            "(" * 300 + "a" + ")" * 300,
            "-" * 1500 + "a",
            "a+" * 5000 + "a",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="--model"):
        Formulas([text], ["x"], ["a"])


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchko", "calibrate", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--param" in done.stdout
    assert not {"torch", "pandas"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


def test_names_stay_text_in_csv_and_in_a_browser(run, tmp_path):
    names = ["=1+1", r"<script>document.write('RAN' + 'SCRIPT')</script> $\oops$"]
    pd.DataFrame(dict(zip(names, (X, Y)))).to_csv("data.csv", index=False)
    flags = "--model a*sin(b*x) --param a=0:5 --param b=1:1.4 --report page.html --save fit"
    run(f"calibrate data.csv --x 1 --y {shlex.quote(names[1])} {flags}")
    assert run("predict fit data.csv").out.startswith("'=1+1,mean")
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("there is no Chromium on PATH")
    quiet = "gpu quic background-networking component-update sync"
    flags = [f"--disable-{name}" for name in quiet.split()] + ["--no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    with open("page.html", "a") as page:
        page.write(
            "<script>onload = () => "
            "document.body.append('IMAGE ' + (document.images[0].naturalWidth > 0))</script>"
        )
    opened = [
        browser,
        "--headless",
        "--no-first-run",
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
    ]
    dom = subprocess.run(
        [*opened, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    for part in (
        "IMAGE true",
        "<td>1.4</td>",
        "on a bound for b",
        "&lt;script&gt;",
        f"torchko {torchko.__version__}",
    ):
        assert part in dom
    assert "RANSCRIPT" not in dom


def test_fix_log_and_prior(run):
    Path("m.py").write_text(
        "def named(x, a, b, c):\n    return a * (b * x).sin() + c\n"
        "def packed(x, t):\n    return t[0] * (t[2] * x).sin() + t[1]\n"
    )
    prior = torch.distributions.Normal(*torch.tensor([1.0, 0.1], dtype=torch.float64))
    theta0 = {"a": 1, "b": torchko.Param(1.3, log=True), "c": torchko.Param(0.1, fixed=True)}
    fit = torchko.calibrate(
        lambda x, a, b, c: a * (b * x).sin() + c, X, Y, theta0, priors={"a": prior}
    )
    flags = "--param a=1 --fix c=0.1 --param b=1.3 --log b --prior a=normal(1,0.1) --json --save f"
    for model in ("--simulator m.py:named", "--simulator m.py:packed", "--model a*sin(b*x)+c"):
        printed = json.loads(run(f"calibrate data.csv --x x --y y {model} {flags}").out)
        close([printed["params"][name] for name in "abc"], fit.theta, 1e-6)
        assert printed["stderr"]["c"] == 0
        again = "" if "--model" in model else model
        close(
            json.loads(run(f"predict f data.csv --json {again}").out)["mean"],
            fit.predict(X).mean,
            1e-6,
        )


@pytest.mark.parametrize(
    ("task", "labels"), [("calibrate", ["B", "-A"]), ("calibrate", [10, 2]), ("sample", [1.5, 2])]
)
def test_groups(run, task, labels):
    groups = (labels * 8)[:15]
    y = np.asarray(X) * ([2, 3] * 8)[:15] + 0.1 * np.sin(7 * np.asarray(X))
    pd.DataFrame({"Lot": groups, "x": X, "y": y}).to_csv("lots.csv", index=False)
    flags = "--model a*x+c --param a=0:5 --fix c=0 --group lot --per-group a --method ls --save f"
    printed = json.loads(run(f"{task} lots.csv --x x --y y {flags} --json").out)
    assert list(printed["params"]) == [*(f"a[{label}]" for label in sorted(labels)), "c"]
    slopes = [printed["params"][f"a[{label}]"] for label in labels]
    close(slopes, [2, 3], 0.05)
    pd.DataFrame({"x": [1, 2, 3], "Lot": groups[1:4]}).to_csv("new.csv", index=False)
    predicted = json.loads(run("predict f new.csv --json").out)
    assert predicted["Lot"] == groups[1:4]
    close(predicted["mean"], [slopes[1], 2 * slopes[0], 3 * slopes[1]], 0.01)
    assert "\n-A" not in run("predict f new.csv").out
    Path("new.csv").write_text("x,kind\n1,Z\n")
    assert "no column is named 'Lot'" in run("predict f new.csv", 1).err
    assert "'Z'" in run("predict f new.csv --group kind", 1).err


def test_groups_by_number_with_replicates(run):
    Path("t.csv").write_text("007,1,2,2.2\n007,2,4,4.2\n7,1,3,3.1\n7.0,2,6,6.2\n")
    flags = "--x 2 --y 3 --y 4 --replicates --group 1 --model a*x --param a=1 --per-group a"
    printed = json.loads(run(f"calibrate t.csv {flags} --method ls --json --save f").out)
    assert printed["params"] == pytest.approx({"a[007]": 2.06, "a[7]": 3.05})
    close(json.loads(run("predict f t.csv --json").out)["mean"], [2.06, 4.12, 3.05, 6.1], 1e-6)
    Path("t.csv").write_text("a,1,2,2.2\n,2,4,4.2\n")
    assert "line 2, column 1 has no label" in run(f"calibrate t.csv {flags}", 1).err


@pytest.mark.parametrize("prior", ["", "--prior c[B]=normal(80,5)"])
def test_a_start_for_one_group(run, prior):
    x, lot = np.tile(np.linspace(0, 100, 101), 2), np.repeat(["A", "B"], 101)
    y = np.exp(-((x - np.repeat([20, 80], 101)) ** 2) / 8) + 0.01 * np.sin(7 * x)
    pd.DataFrame({"lot": lot, "x": x, "y": y}).to_csv("lots.csv", index=False)
    command = "calibrate lots.csv --x x --y y --model exp(-(x-c)^2/8) --method ls --group lot"
    command += f" --param c=21 {prior or '--param c[B]=79'}"
    printed = json.loads(run(f"{command} --per-group c --json --save f").out)
    assert printed["params"] == pytest.approx({"c[A]": 20, "c[B]": 80}, abs=0.05)
    close(json.loads(run("predict f lots.csv --json").out)["mean"], y, atol=0.03)
    assert "label 'C'" in run(f"{command} --per-group c --param c[C]=1", 1).err
    assert "c[B], but c has one value for all the data. Give c --per-group" in run(command, 1).err


def test_active_dims_by_name(run):
    flags = FIT.replace("--x x", "--x s --x x")
    printed = json.loads(run(f"{flags} --active-dims x --json").out)
    assert printed["params"] == pytest.approx(json.loads(run(f"{FIT} --json").out)["params"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--fix a", "--fix a must look like"),
        ("--fix a=1 --fix a=2", "--fix a is given twice"),
        ("--fix a=9", "outside its bounds"),
        ("--fix a=1 --log a", "both --fix and --log"),
        ("--fix a=1 --prior a=normal(0,1)", "can have no entry in --prior"),
        ("--log k", "--log k is none of the parameters"),
        ("--per-group a", "--per-group needs --group"),
        ("--group y", "both --group and --y"),
        ("--active-dims z", "--active-dims z must name one of the --x"),
        ("--active-dims x --method ls", "--active-dims has no meaning"),
    ],
)
def test_misstated_parameters(run, flags, message):
    assert message in run(f"{FIT} {flags}", 1).err
