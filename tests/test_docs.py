"""The examples of the README and the manual run, and their assertions hold."""

import re
from pathlib import Path

import pytest

import dolfinx_slod as slod

ROOT = Path(__file__).parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    if page.name not in ("README.md", "solving.md"):
        exec(examples(ROOT / "docs" / "solving.md")[0], names)
    code = "\n".join(examples(page))
    exec(compile(code, str(page), "exec"), names)
    if page.name == "README.md":
        assert float(capsys.readouterr().out.split()[-1]) < 5e-3
    else:
        assert "assert " in code


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"::: dolfinx_slod\.(?!runtime)(\w+)", (ROOT / "docs" / "api.md").read_text()
    )
    assert sorted(listed) == sorted(slod.__all__)
