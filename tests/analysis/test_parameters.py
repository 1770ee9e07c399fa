import inspect
import re
import subprocess
import sys

import pmsvar as sv


def test_no_placeholder_reaches_the_user():
    for name in sv.__all__:
        assert not re.search(r"^ *\{[\w, ]+\}$|\{function\}", getattr(sv, name).__doc__, re.M), name


def test_shared_entries_are_laid_out_like_the_others():
    assert (
        "----------\npost : InferenceData\n    An identified result.\nhorizon : int\n"
        in inspect.getdoc(sv.fevd)
    )
    assert "as the group ``fevd``.\n\nReturns\n" in inspect.getdoc(sv.fevd)


def test_functions_load_without_docstrings():
    script = "import pmsvar as sv; assert sv.bands.__doc__ is None"
    subprocess.run([sys.executable, "-OO", "-c", script], check=True)
