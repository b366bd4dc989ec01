"""Names and paths stay as typed, and no config is too large to refuse."""

import io
import os
import re
import signal
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import command, refusal, rows
from networks import draw_nothing

import torchspde as ts
from torchspde._app import console
from torchspde._app.config import objects
from torchspde._app.tasks import convergence, dataset, simulate
from torchspde._core import progress
from torchspde._display.error_chart import ErrorCurve, error_chart
from torchspde._storage.tables import write_csv

TINY = ["modes=4", "steps=4", "paths=2", "compile=false"]
UNESTIMATED = [*TINY, "task.estimate_errors=false", "output_dir=out"]
NAMES = ["0.10", "2026_12_18", "1e3", "true", "no", "010", "1:30", "1,5", "a[1]{2}", "it's", 'a"b']


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def seen(monkeypatch):
    """What the tasks would have been given."""
    calls = []

    def record(config, options, job):
        calls.append(types.SimpleNamespace(config=config, options=options, job=job))

    for task in (convergence, dataset, simulate):
        monkeypatch.setattr(task, "run", record)
    return calls


def from_file(text):
    Path("a.yaml").write_text(text, encoding="utf-8")
    return "config=a.yaml"


def test_a_spreadsheet_runs_no_cell(tmp_path):
    texts = ["=1+1", "+a", "-a", "@a", "\ta", "\ra", " =1"]
    write_csv(tmp_path / "a.csv", [{"=name": text, "value": -1.5} for text in [*texts, "a\r=1"]])
    table = rows(tmp_path / "a.csv")
    assert [row["'=name"] for row in table] == [*(f"'{text}" for text in texts), "a\r=1"]
    assert {row["value"] for row in table} == {"-1.5"}


def test_labels_are_drawn_as_typed():
    labels = ["_Mine", r"$\norm{u}$"]
    figure = error_chart([ErrorCurve(label, [1, 2], [2, 1]) for label in labels], *[labels[1]] * 3)
    figure.savefig(io.BytesIO())
    assert [text.get_text() for text in figure.legends[0].get_texts()] == labels


@pytest.mark.few_steps
def test_a_functional_may_have_any_name(tmp_path, capsys):
    names = [r"$\norm{u}^2$", "=1+1", "[/b] :smile:", "on", "1e3"]
    lines = "".join(f"    {name if name[0] != '[' else repr(name)}: u^2\n" for name in names)
    command(from_file(f"task:\n  name: simulate\n  functionals:\n{lines}"), *UNESTIMATED)
    printed = capsys.readouterr().out
    assert all(f"\n{name} " in printed for name in names)
    found = {row["functional"] for row in rows(tmp_path / "out" / "functionals.csv")}
    assert found == {*names, "'=1+1"} - {"=1+1"}


@pytest.mark.parametrize("name", [*NAMES, "a\\b\\", "f(x) = 1"])
def test_paths_and_titles_stay_as_typed(seen, name):
    command("task=dataset", f"output_dir={name}", f"cache_dir={name}", f"task.title={name}")
    command(
        from_file(f"output_dir: {name}\ncache_dir: {name}\ntask:\n  name: dataset\n  title: {name}")
    )
    assert len(seen) == 2
    for call in seen:
        assert (str(call.job.folder), str(call.job.cache), call.options.title) == (name,) * 3


def test_a_path_may_still_be_null_quoted_or_interpolated(seen):
    command("cache_dir=null", "output_dir='a,b'")
    command("seed=3", "output_dir=runs/${seed}")
    assert [str(call.job.folder) for call in seen] == ["a,b", str(Path("runs/3"))]
    assert seen[0].job.cache is None


@pytest.mark.skipif(os.name == "nt", reason="Windows finds a home for any name")
def test_a_tilde_that_names_no_user_is_a_plain_letter(seen, tmp_path):
    command("output_dir=~old.runs", "cache_dir=~old.runs")
    assert seen[0].job.folder == seen[0].job.cache == tmp_path / "~old.runs"


def test_a_sweep_finds_the_home_folder_and_keeps_its_names(seen, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    command("-m", "scheme=cdfm", "scheme.tamed=true,false", "output_dir=~/x,y")
    names = [f"experiment=quickstart,scheme.tamed={v},scheme=cdfm" for v in (True, False)]
    assert [call.job.folder for call in seen] == [tmp_path / "home" / "x,y" / n for n in names]
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_each_command_gets_a_folder_of_its_own(seen):
    for _ in range(3):
        command("task=simulate")
    command("-m", "seed=0,1")
    assert len({call.job.folder for call in seen}) == 5
    assert seen[3].job.folder.parent == seen[4].job.folder.parent


def test_yaml_words_may_name_fields_and_still_switch_options(seen):
    problem = "{fields: [NO, off], parameters: {on: 2}, initial: {NO: on}, linear: 0}"
    command(from_file(f"task: simulate\ncompile: no\nscheme: {{tamed: yes}}\nproblem: {problem}"))
    config = seen[0].config
    assert (config.compile, config.scheme) == (False, {"tamed": True})
    assert (config.problem["fields"], config.problem["initial"]) == (["NO", "off"], {"NO": "on"})


def test_an_interpolated_value_is_one_factor(seen):
    a, b = "${problem.parameters.a}", "${.parameters.b}"
    lines = ["parameters: {a: -2, b: 1 + 2}", f"t_final: {a}^2 + 2*{b} + 1e{a}"]
    command(from_file("\n  ".join(["problem:", *lines])))
    assert objects.make_problem(seen[0].config.problem).t_final == pytest.approx(10.01)


def multiplying(first, item):
    lines = [f"a{n + 1}: &a{n + 1} " + item(f"a{n}") for n in range(12)]
    return "\n".join([f"a0: &a0 {first}", *lines])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (multiplying("[1]", lambda a: f"[{f'*{a},' * 9}]"), "aliases repeat more than 10000"),
        (multiplying("{a: 1}", lambda a: f"{{<<: [{f'*{a},' * 9}]}}"), "aliases repeat"),
        (multiplying("x", lambda a: f"${{{a}}}" * 9), "interpolations repeat"),
        (multiplying("[1]", lambda a: str([f"${{{a}}}"] * 9)), "interpolations repeat"),
        (multiplying("x", lambda a: f"${{oc.select:{a}}}" * 9), "interpolations repeat"),
        (multiplying("x", lambda a: f"${{${{k}}{a[1:]}}}" * 9) + "\nk: a", "interpolations"),
        ("modes: &a [*a]", "refers to itself"),
        ("modes: ${steps}\nsteps: ${modes}", "refers to itself"),
        ("modes: " + "[" * 5000 + "]" * 5000, "line 1 nests more than 50"),
        ("modes: " + "[" * 48 + "0" + "]" * 48, "is not valid"),
        ("modes: " + "${a:" * 5000 + "}" * 5000, "nests more than 50"),
        ("#" * (2**22 + 1), "larger than 4 MiB"),
        ("paths: " + "9" * 5000, "line 1: this is not a valid int"),
        ("problem: {t_final: 1:30.5}", "cannot be read"),
        ("problem: {parameters: {nu:0.05}}", "write nu: 0.05"),
        ("problem: {parameters: {nu: 0,05}}", "decimal comma"),
        ("problem: {drift: min(u,1)}", "in quotes"),
        ("```yaml\npaths: 2\n```", "Remove the ``` lines"),
        ("t_final: 2", "Write problem.t_final"),
        ("task: {name: simulate, paths: 2}", "Write paths"),
    ],
    ids=lambda text: text[:24],
)
def test_files_that_are_refused(text, message):
    assert message in refusal(from_file(text), "dry_run=true")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["modes=" + "[" * 5000 + "]" * 5000], "nests more than 50"),
        (["modes=" + "[" * 48 + "0" + "]" * 48], "is not valid"),
        (["+" + "a." * 5000 + "a=1"], "nests more than 50"),
        (["modes=" + "1" * 10**5], "more than 100000 characters"),
        ([f"+a{n + 1}=" + f"${{a{n}}}" * 9 for n in range(12)], "interpolations repeat"),
        (["-m", "seed=range(0,1000000000000)"], "more than 10000 jobs"),
        (["time_step=0.01"], "Write dt"),
        (["problem=burgers", "t_final=2"], "Write problem.t_final."),
        (["problem=burgers", "nu=2"], "Write problem.parameters.nu."),
        (["t_final=2"], "made in Python"),
        (["problem=burgers", "problem.parameters.c=2"], "write +problem.parameters.c="),
        (["problem=equation", "problem.parameters={nu:0.05}"], "+problem.parameters={"),
        (["modes=[4,", "8]"], "Leave the spaces out"),
        (["problem.drift=u", "+", "1"], "one pair of quotes"),
        (["burgers"], "Write experiment=burgers"),
        (["scheme.tamd=true"], "Did you mean 'tamed'"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_command_lines_that_are_refused(arguments, message):
    assert message in refusal(*arguments)


def test_an_option_reaches_the_default_scheme(tmp_path, monkeypatch):
    draw_nothing(monkeypatch)
    command("task=simulate", "problem=phi41", "scheme.tamed=true", *UNESTIMATED)
    config = yaml.safe_load((tmp_path / "out" / "config.yaml").read_text())
    scheme = ts.ExponentialEuler(tamed=True, exact_variance=True)
    twin = ts.solve(objects.make_problem(config["problem"]), scheme, modes=4, steps=4, paths=2)
    found = np.load(tmp_path / "out" / "paths.npz")["coefficients"][:, -1]
    np.testing.assert_allclose(found, twin.coefficients[:, -1], rtol=1e-12)


@pytest.mark.parametrize(
    ("choice", "count"), [("experiment=quickstart", 4), ("task=convergence", 2)]
)
def test_an_option_reaches_each_scheme_of_a_study(capsys, choice, count):
    command(choice, "scheme.tamed=true", "modes=[2,4]", "dry_run=true")
    lines = [line for line in capsys.readouterr().out.splitlines() if "reference" not in line]
    named = set(re.findall(r"(\w*(?:DFM\w*|Milstein|Euler|RKS))\((.*?)\)", "\n".join(lines)))
    assert len(named) == count and all("tamed=True" in options for _, options in named)


def test_the_version_is_ours(capsys):
    command("--version")
    assert capsys.readouterr().out == f"torchspde {ts.__version__}\n"


def test_printing_on_a_windows_code_page(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", stream)
    command("task=check")
    console.table("η", ["Σ λⱼ", "b"], [["中", 1]])
    stream.flush()
    printed = stream.buffer.getvalue().decode("cp1252")
    assert "ok " in printed and "sum lambda_j" in printed and "\\u4e2d" in printed


@pytest.mark.parametrize(
    ("per_second", "left"), [(1e-4, "2:46"), (1e-6, "12 days"), (1e-9, "32 years")]
)
def test_a_very_long_run_soon_says_how_long(monkeypatch, capsys, per_second, left):
    now = 0.0
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: now))
    with console.progress() as update:
        for now in np.arange(0, 6, 0.25):
            update(now * per_second, "run")
    assert left in capsys.readouterr().err


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("module", ["torch._C", "hydra", "torchspde._app.tasks.check"])
def test_ctrl_c_while_a_module_loads(tmp_path, module):
    (tmp_path / "sitecustomize.py").write_text(
        "import signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "class Interrupter:\n"
        "    def find_spec(self, name, *rest):\n"
        f"        if name == {module!r}: signal.raise_signal(signal.SIGINT)\n"
        "sys.meta_path.insert(0, Interrupter())\n"
    )
    (tmp_path / "torchspde").write_text("from torchspde._app.main import main\nmain()\n")
    start = ["torchspde"] if module == "hydra" else ["-m", "torchspde"]
    path = os.pathsep.join([str(tmp_path), str(Path(ts.__file__).parents[1])])
    done = subprocess.run(
        [sys.executable, *start, "task=check"],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 128 + signal.SIGINT
    assert done.stderr.startswith("Stopped.") and len(done.stderr.splitlines()) == 1
