"""The manual's examples run as written."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import command, errors, rows

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = {
        page: re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
        for page in PAGES
    }
    return [pytest.param(texts, id=page.name) for page, texts in found.items() if texts]


@pytest.mark.parametrize("texts", blocks("python"))
def test_python_examples(texts, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    exec("\n".join(texts), names)
    assert names.keys() & {"solution", "study", "result"}


# These examples are run far coarser than they are written, and may say so.
@pytest.mark.filterwarnings("ignore::torchspde.SPDEWarning")
@pytest.mark.parametrize("texts", blocks("yaml"))
def test_yaml_examples(texts, tmp_path):
    for index, text in enumerate(texts):
        file, out = tmp_path / f"{index}.yaml", tmp_path / str(index)
        file.write_text(text, "utf-8")
        command(f"config={file}", "dry_run=true")
        task = yaml.safe_load(text).get("task", {})
        task = task if isinstance(task, str) else task.get("name", "convergence")
        sizes = ["modes=[2,4]"] if task == "convergence" else ["modes=8", "steps=64"]
        command(f"config={file}", *sizes, "paths=8", "compile=false", f"output_dir={out}")
        if task == "convergence":
            assert all(0 < error < math.inf for error in errors(out))
        elif task == "simulate":
            assert 0 < np.abs(np.load(out / "paths.npz")["values"][:, -1]).max() < math.inf
        else:
            assert list(out.glob("data/*/*")) or rows(out / "comparison.csv")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
