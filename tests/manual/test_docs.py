"""The manual's examples run as written."""

import math
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import command, errors, rows
from networks import draw_nothing

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


# These pages end on a value that theory gives.
RESEARCH = re.findall(
    r"how-to/.*", (ROOT / "docs" / "index.md").read_text("utf-8").split("research")[1]
)


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(language):
    found = {
        page: re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
        for page in PAGES
    }
    return [pytest.param(texts, id=name_of(page)) for page, texts in found.items() if texts]


@pytest.mark.filterwarnings("error::torchspde.SPDEWarning")
@pytest.mark.parametrize("texts", blocks("python"))
def test_python_examples(texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    exec("\n".join(texts), names)
    assert names.keys() & {"solution", "study", "result", "run"}


# These examples are run far coarser than they are written, and may say so.
@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
@pytest.mark.unaudited
@pytest.mark.parametrize("texts", blocks("yaml"))
def test_yaml_examples(texts, tmp_path):
    for index, text in enumerate(texts):
        file, out = tmp_path / f"{index}.yaml", tmp_path / str(index)
        file.write_text(text, "utf-8")
        command(f"config={file}", "dry_run=true")
        task = yaml.safe_load(text).get("task", {})
        task = task if isinstance(task, str) else task.get("name", "convergence")
        sizes = ["modes=[2,4]"] if task == "convergence" else ["modes=8", "steps=64"]
        # The estimate has its own tests, and a short run spends longer on it than on itself.
        sizes += ["task.estimate_errors=false"] * (task == "simulate")
        command(f"config={file}", *sizes, "paths=8", "compile=false", f"output_dir={out}")
        if task == "convergence":
            assert all(0 < error < math.inf for error in errors(out))
        elif task == "simulate":
            assert 0 < np.abs(np.load(out / "paths.npz")["values"][:, -1]).max() < math.inf
        else:
            assert list(out.glob("data/*/*")) or rows(out / "comparison.csv")


def shrunk(arguments):
    """A line that names no size is an experiment at its full one."""
    text = " ".join(arguments)
    if "modes=" in text:
        return ["task.estimate_errors=false"]
    if "config=" in text:
        return ["modes=4", "steps=64", "paths=2", "task.estimate_errors=false", "task.saves=1"]
    if "=dataset" in text or "=train" in text:
        data = ["modes=4", "noise_modes=4", "steps=32", "paths=4", "task.saves=4", "task.points=8"]
        training = ["task.epochs=1", "task.splits.valid=2", "task.splits.test=2"]
        return data + (training if "=train" in text else ["task.estimate_errors=false"])
    sizes = ["modes", "noise_modes", "steps"]
    return ["modes=[1,2]", "paths=2", *(f"task.reference.{size}=16" for size in sizes)]


def on_this_machine(words):
    """Launchers have their own tests. Here their arguments run in this process."""
    words = words[words.index("torchspde") + 1 :]
    if any("submitit" in word for word in words):
        pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
        command(
            *[word for word in words if word != "--multirun" and "," not in word], "--cfg=hydra"
        )
    return [word for word in words if "launcher" not in word]


@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
@pytest.mark.unaudited
@pytest.mark.parametrize("texts", blocks("sh"))
def test_shell_examples(texts, tmp_path, monkeypatch):
    # The examples in YAML draw their figures.
    draw_nothing(monkeypatch)
    monkeypatch.chdir(tmp_path)
    for page in PAGES:
        for text, name in re.findall(r"```yaml\n(# (\S+)\n.*?)```", page.read_text("utf-8"), re.S):
            Path(name).write_text(text, "utf-8")
    for line in "".join(texts).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[0] == "pip" or words[0].startswith("scripts/"):
            # This suite's own script runs these, and the wheel has a test of its own.
            assert words == ["pip", "install", "."] or (ROOT / words[0]).exists()
            continue
        arguments = on_this_machine(words)
        own = [word.partition("=")[2] for word in arguments if word.startswith("output_dir=")]
        folder = own[0] if own and words[0] == "torchspde" else f"out-{len(list(Path().iterdir()))}"
        arguments = [word for word in arguments if not word.startswith("output_dir=")]
        options = [word for word in arguments if word.startswith("--")]
        keys = [word for word in arguments if word not in options]
        command(*options, *keys, *shrunk(keys), f"output_dir={folder}")
        assert list(Path(folder).rglob("config.yaml"))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", RESEARCH)
def test_a_research_page_ends_on_a_check(name):
    text = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    assert "assert " in re.findall("```python\n(.*?)```", text, re.S)[-1]


def test_the_quoted_warnings_are_in_the_source():
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text("utf-8")
    quoted = re.findall(r'^\| "(.*?)" \|', page, re.M)
    source = "".join(file.read_text("utf-8") for file in (ROOT / "torchspde").rglob("*.py"))
    joined = re.sub(r'"\s*\n\s*f?"', "", source)
    assert quoted
    assert [words for words in quoted if words not in joined] == []
