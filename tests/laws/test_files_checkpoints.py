"""A checkpoint is resumed only by its own run, and only as far as it is whole."""

import functools
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmsvar as sv
from pmsvar.parallel import fingerprint
from pmsvar.parallel.checkpoint import resuming
from pmsvar.results.reading import read
from tests.helpers import group, identify, replace
from tests.laws.economies import Economy, seeds


def enter(path, fit, settings=()):
    with resuming(path, read(fit), 1, settings):
        pass


def edited(fit, name, variable):
    changed = group(fit, name).copy(deep=True)
    changed[variable].values.flat[-1] += 1e-6
    return replace(fit, **{name: changed})


@pytest.mark.parametrize(
    ("likelihood", "change"),
    [
        ("plain", lambda fit: Economy(0, shift=1).fit(draws=4)),
        ("plain", lambda fit: edited(fit, "conjugate", "scale")),
        ("plain", lambda fit: replace(fit, conjugate=None)),
        ("volatility", lambda fit: edited(fit, "constant_data", "error_scale")),
        ("holes", lambda fit: edited(fit, "posterior", "y_missing")),
    ],
    ids=["dates", "closed form", "no closed form", "known scales", "latent draws"],
)
@pytest.mark.filterwarnings("ignore::pmsvar.SamplingWarning")  # four draws are too few
def test_another_fit_is_refused_and_the_same_one_is_not(likelihood, change, tmp_path):
    fit = Economy(0).fit(likelihood=likelihood, draws=4)
    enter(tmp_path / "run", fit)
    enter(tmp_path / "run", sv.load(sv.save(fit, tmp_path / "fit.nc")))
    with pytest.raises(ValueError, match="another run: the fit"):
        enter(tmp_path / "run", change(fit))


class Floor:
    def __init__(self, least):
        self.least = least

    def __call__(self, c):
        return above(c, self.least)


def above(c, least):
    return c.impact[:, 0, 0] > least


def long_array(x):
    return np.r_[np.zeros(1000), x, np.zeros(1000)]


def reading_a_global(x):
    return eval("lambda c: helper(c)", {"helper": eval("lambda c: c > LEAST", {"LEAST": x})})


@pytest.mark.parametrize(
    "build",
    [
        long_array,
        lambda x: {"weights": [xr.DataArray(long_array(x))]},
        lambda x: pd.DataFrame({"a": long_array(x)}),
        lambda x: sv.Correlated("first", pd.Series(long_array(x)), above=0.1),
        lambda x: sv.Custom(lambda c: above(c, x)),
        lambda x: sv.Custom(lambda c, least=x: above(c, least)),
        lambda x: sv.Custom(eval(f"lambda c: c > {x}", {})),
        lambda x: sv.Custom(reading_a_global(x)),
        lambda x: sv.Custom(functools.partial(above, least=x)),
        lambda x: sv.Custom(Floor(x)),
        lambda x: sv.Custom(Floor(stats.norm(x)).__call__),
    ],
)
def test_settings_count_with_their_whole_content(build):
    first, again, other = (fingerprint.of_value(build(x)) for x in (0.1, 0.1, 0.2))
    assert first == again != other


RULE = """
import numpy as np, pmsvar as sv
from pmsvar.parallel.fingerprint import of_value
NAMES = {"a", "b", "c"}
def rule(c):
    return np.all([c.impact.sel(variable=v) > 0 for v in NAMES if v in {"a", "b"}]) or rule(c)
digest = of_value(sv.Custom(rule))
"""


def test_a_function_has_the_same_fingerprint_in_another_process():
    exec(RULE, names := {"__name__": "__main__"})
    theirs = subprocess.check_output([sys.executable, "-c", RULE + "print(digest)"], text=True)
    assert theirs.strip() == names["digest"]


def test_a_custom_rule_may_keep_state_but_not_change(tmp_path):
    fit, calls, limits = Economy(0).fit(draws=4), [], {"least": 0.1}

    def rule(c):
        calls.append(1)
        return above(c, limits["least"])

    run = functools.partial(identify, fit, sv.Custom(rule, "first"), 20, checkpoint=tmp_path / "a")
    xr.testing.assert_identical(group(run(), "posterior"), group(run(), "posterior"))
    limits["least"] = 0.2
    with pytest.raises(ValueError, match="a value that a Custom function reads"):
        run()


def test_another_scenario_is_refused(tmp_path):
    economy = Economy(0)
    post = identify(economy.fit(draws=4), economy.restrictions(), 20)
    options = {"draws": 2, "tune": 1, "checkpoint": tmp_path / "a", "progressbar": False}
    with warnings.catch_warnings(action="ignore"):  # two draws are too few
        for _ in range(2):
            sv.forecast(post, 2, conditions=sv.Path("a", [1.0]), **options)
    with pytest.raises(ValueError, match="another run: a restriction, a condition"):
        sv.forecast(post, 2, conditions=sv.Path("a", [1.0 + 1e-12]), **options)


def test_checkpoints_of_other_code_are_refused(tmp_path, monkeypatch):
    fit = Economy(0).fit(draws=4)
    with closing(sqlite3.connect(tmp_path / "old")) as connection:
        connection.executescript(
            f"PRAGMA application_id = {int.from_bytes(b'pmsv')}; "
            "CREATE TABLE run AS SELECT 'abc' AS fingerprint, '1' AS seed;"
        )
    enter(tmp_path / "new", fit)
    monkeypatch.setattr(fingerprint, "of_code", lambda: "a later release")
    for name in ("old", "new"):
        with pytest.raises(ValueError, match="pmsvar's version differs"):
            enter(tmp_path / name, fit)


@seeds(1, 8)
def test_damage_is_refused_or_made_good(economy, seed, tmp_path):
    fit, path, rng = economy.fit(draws=4), tmp_path / "run", economy.rng("damage")
    run = functools.partial(
        identify, fit, economy.restrictions(), 20, method="accept_reject", checkpoint=path
    )
    right, whole, verdicts = group(run(), "posterior"), path.read_bytes(), []
    # The first pages hold the schema and the run; the batches come after them.
    places = np.r_[rng.integers(len(whole), size=10 + 5 * seed), rng.integers(8192, size=10)]
    for start in [0, whole.index(b"CREATE TABLE") + 20, *places]:
        content = np.frombuffer(whole, np.uint8).copy()
        if rng.uniform() < 0.5:
            content[start : start + 64] = 0
        else:
            content[start] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                xr.testing.assert_identical(group(run(random_seed=None), "posterior"), right)
                verdicts += [str(each.message) for each in caught]
            except ValueError as error:
                assert "damaged" in str(error)
                verdicts.append("refused")
    assert {"refused", "The checkpoint has a damaged batch, which is made again."} <= set(verdicts)
