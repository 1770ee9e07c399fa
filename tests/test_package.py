import inspect
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import pmsvar as sv

ROOT = Path(__file__).parents[1]


def test_heavy_libraries_load_on_first_use():
    script = (
        "import sys, pmsvar as sv; sv.Sign('a', 'b', '+'); sv.Minnesota(); "
        "sv.datasets.load('us_monetary'); print({'pymc', 'matplotlib', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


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
    if re.search("fomc_|greenbook", "".join(examples(page))):
        request.getfixturevalue("shared")
    names = {}
    for block in examples(page):
        exec(block, names)
    assert names["sv"] is sv


@pytest.mark.parametrize("file", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda file: file.stem)
@pytest.mark.tutorial
def test_tutorials_run(file, tmp_path, request):
    if "fomc_" in file.read_text("utf-8"):
        request.getfixturevalue("shared")
    notebook = nbformat.read(file, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert any("image/png" in output.get("data", ()) for cell in code for output in cell.outputs)
    code[0].source += "\nDRAWS //= 5"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
