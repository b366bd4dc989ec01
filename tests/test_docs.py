"""The manual's examples run as written."""

import re
from pathlib import Path

import pytest
from helpers import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    found = {
        page: re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)
        for page in PAGES
    }
    return [pytest.param(texts, id=page.name) for page, texts in found.items() if texts]


@pytest.mark.parametrize("texts", blocks("python"))
def test_python_examples(texts):
    names = {}
    exec("\n".join(texts), names)
    assert names.keys() & {"solution", "study"}


@pytest.mark.parametrize("texts", blocks("yaml"))
def test_yaml_examples(texts, tmp_path, capsys):
    for text in texts:
        (tmp_path / "example.yaml").write_text(text)
        command(f"config={tmp_path / 'example.yaml'}", "dry_run=true")
        assert "cost per path" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
