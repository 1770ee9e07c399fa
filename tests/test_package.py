import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pmsvar as sv

ROOT = Path(__file__).parents[1]
LAYERS = [
    "kernels",
    "tables",
    "results",
    "restrictions",
    "identification",
    "modeling",
    "analysis",
    "scenarios",
    "instruments",
    "plots",
]


def test_heavy_libraries_load_on_first_use():
    script = (
        "import sys, pmsvar as sv; sv.Sign('a', 'b', '+'); sv.Minnesota(); "
        "sv.datasets.load('us_monetary'); print({'pymc', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_folders_import_only_from_the_layers_below():
    for file in ROOT.glob("pmsvar/*/*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        for top, *rest in (module.split(".") for module in modules):
            if top == "pmsvar" and rest:
                assert LAYERS.index(rest[0]) <= LAYERS.index(file.parent.name), file
            assert file.parent.name != "kernels" or top not in {"pandas", "xarray", "pymc"}, file


@pytest.mark.parametrize("name", sv.__all__)
def test_public_functions_document_every_argument(name):
    member = getattr(sv, name)
    assert member.__doc__
    if inspect.isfunction(member):
        headings = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", inspect.getdoc(member), re.MULTILINE)
        documented = {word for heading in headings for word in heading.split(", ")}
        assert set(inspect.signature(member).parameters) <= documented


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "pymc.md"))
        for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
        if examples(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "fomc_surprises" in page.read_text("utf-8"):
        request.getfixturevalue("shared")
    names = {}
    for block in examples(page):
        exec(block, names)
    assert names["sv"] is sv
