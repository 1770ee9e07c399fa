import hashlib
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from pmsvar.files import originals

KILIAN = "Kilian_Data_Updated.mat"


def assert_matches(table, file):
    expected = pd.read_csv(file, index_col=0, parse_dates=True).to_period("M")
    pd.testing.assert_frame_equal(table, expected, rtol=1e-13, atol=0)


@pytest.fixture
def server(monkeypatch, tmp_path):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            host.requests.append(self.path)
            fault = host.faults.pop(0) if host.faults else None
            if fault == "hang up":
                return
            self.send_response(fault if isinstance(fault, int) else 200 if host.content else 404)
            self.end_headers()
            self.wfile.write(host.content[:-1] if fault == "cut off" else host.content)

        def log_message(self, *arguments):
            pass

    host = HTTPServer(("127.0.0.1", 0), Handler)
    host.content, host.requests, host.faults = b"", [], []
    threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(originals, "_HOST", f"http://127.0.0.1:{host.server_port}")
    monkeypatch.setattr(originals, "_PAUSES", (0, 0, 0))
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("PMSVAR_DATA")
    yield host
    host.shutdown()
    host.server_close()


def test_the_shipped_table(shared):
    assert_matches(sv.datasets.load("us_monetary"), shared / "uhlig_monetary.csv")


def test_a_download_is_converted_and_cached(shared, server):
    server.content = (shared / "sources" / KILIAN).read_bytes()
    for _ in range(2):
        assert_matches(sv.datasets.load("oil"), shared / "kilian_oil.csv")
    commit = "d687124ac3b55455dd0a2146d8ce3e2f15a1b98a"
    assert server.requests == [f"/GoldenBaozi/BVAR-with-sign-restrictions/{commit}/data/{KILIAN}"]


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_r_file_is_downloaded_and_converted(shared, server):
    pytest.importorskip("rdata", reason="the extra rdata is not installed")
    server.content = (shared / "sources" / "USA.RData").read_bytes()
    expected = pd.read_csv(shared / "svars_usa.csv", index_col=0, parse_dates=True).to_period("Q")
    expected = expected.rename(columns={"x": "output_gap", "pi": "inflation", "i": "fed_funds"})
    pd.testing.assert_frame_equal(sv.datasets.load("svars_usa"), expected, rtol=1e-13, atol=0)
    commit = "cefed4455879059d54e9cc4ec35ccda693fa3240"
    assert server.requests == [f"/alexanderlange53/svars/{commit}/data/USA.RData"]


def test_a_missing_extra_is_named_before_anything_is_downloaded(server, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match="pip install rdata"):
        sv.datasets.load("svars_usa")
    assert server.requests == []


def test_failed_downloads_leave_nothing(server, tmp_path):
    with pytest.raises(OSError, match="PMSVAR_DATA"):
        sv.datasets.load("oil")
    server.content = b"something else"
    with pytest.raises(ValueError, match="hash check"):
        sv.datasets.load("oil")
    assert not list((tmp_path / "pmsvar").iterdir())


def small_file(server):
    server.content = b"a,b\n1,2\n"
    return originals.Original("a/b", "c", "small.csv", hashlib.sha256(server.content).hexdigest())


@pytest.mark.parametrize("fault", [503, 429, "hang up", "cut off"])
def test_a_download_is_tried_again_after_a_fault_that_may_pass(server, fault):
    server.faults = [fault] * 3
    assert small_file(server).fetch().read_bytes() == server.content
    assert len(server.requests) == 4


@pytest.mark.parametrize(("status", "tries"), [(404, 1), (500, 4)])
def test_the_tries_come_to_an_end(server, status, tries):
    server.faults = [status] * 9
    with pytest.raises(OSError, match=f"{status}.*PMSVAR_DATA"):
        small_file(server).fetch()
    assert len(server.requests) == tries


def test_a_download_needs_no_writable_cache(server, tmp_path):
    (tmp_path / "pmsvar").touch()  # no folder can be made there, even by root
    for _ in range(2):
        assert small_file(server).fetch().read_bytes() == server.content
    assert len(server.requests) == 1


def test_an_offline_folder_is_checked_and_nothing_is_downloaded(server, monkeypatch, tmp_path):
    monkeypatch.setenv("PMSVAR_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=KILIAN):
        sv.datasets.load("oil")
    (tmp_path / KILIAN).write_bytes(b"something else")
    with pytest.raises(ValueError, match="hash check"):
        sv.datasets.load("oil")
    assert server.requests == []


def test_an_unknown_name():
    with pytest.raises(ValueError, match="Did you mean 'us_monetary'"):
        sv.datasets.load("monetary")


@pytest.mark.parametrize(
    ("name", "file", "dates"),
    [
        ("greenbook", "greenbook_forecasts.csv", ["date", "greenbook_date", "base_quarter"]),
        ("fomc_surprises", "fomc_surprises_events.csv", ["date"]),
        ("fomc_surprises_monthly", "fomc_surprises_monthly.csv", ["date"]),
        ("romer_romer_2004", "romer_romer_2004_meetings.csv", ["date"]),
        ("romer_romer_2007", "romer_romer_2007_meetings.csv", ["date"]),
        ("fomc_meetings", "fomc_meetings.csv", ["date", "start_date"]),
        ("spf_tbill", "spf_tbill.csv", ["date"]),
    ],
)
def test_converted_originals_equal_the_independent_tables(shared, name, file, dates):
    table, expected = sv.datasets.load(name), pd.read_csv(shared / file, parse_dates=dates)
    expected = expected.set_index("date").sort_index(kind="stable")
    if name.endswith("monthly"):
        expected = expected.to_period("M")[["ff4", "sp500"]]
    if name == "spf_tbill":
        expected = expected.to_period("Q")
    pd.testing.assert_frame_equal(table, expected, atol=1e-9, check_dtype=False)


def test_the_shipped_macro_series_are_another_vintage_of_the_independent_ones(shared):
    monthly = pd.read_csv(shared / "us_monthly_macro.csv", index_col=0, parse_dates=True).to_period(
        "M"
    )
    ours = sv.datasets.load("us_monthly")
    assert ((ours - monthly[ours.columns]).abs().max().round(6) <= [0.01, 0.1, 0.001]).all()
    levels = pd.read_csv(shared / "fred_qd_subset.csv", index_col=0, parse_dates=True).to_period(
        "Q"
    )
    quarterly, heads = (
        sv.datasets.load("us_quarterly"),
        monthly["population"].groupby(monthly.index.asfreq("Q")).mean(),
    )
    for name, level in {"gdp": levels["gdpc1"] / heads, "inflation": levels["pcepilfe"]}.items():
        growth = 400 * np.log(level).diff()
        assert (quarterly[name] - growth).abs().median() < 0.02


def test_the_recent_table_lacks_only_what_its_description_says():
    table = sv.datasets.load("us_recent")
    months = pd.period_range("1947-01", "2026-06", freq="M", name="date")
    pd.testing.assert_index_equal(table.index, months)
    collected = months != "2025-10"
    expected = {
        "fed_funds": months >= "1954-07",
        "unemployment": (months >= "1948-01") & collected,
        "cpi": collected,
        "core_cpi": (months >= "1957-01") & collected,
        "financial_conditions": months >= "1971-02",
        "gdp": (months <= "2026-03") & (months.month % 3 == 0),
    }
    pd.testing.assert_frame_equal(table.notna(), pd.DataFrame(expected, months))


def test_the_recent_table_continues_the_monthly_one_in_the_stated_units():
    table, monthly = sv.datasets.load("us_recent"), sv.datasets.load("us_monthly")
    pd.testing.assert_frame_equal(table.loc["1948":"2019", monthly.columns], monthly, rtol=0)
    np.testing.assert_allclose(table.loc["1982":"1984", ["cpi", "core_cpi"]].mean(), 100, atol=0.1)
    conditions = table["financial_conditions"]
    np.testing.assert_allclose([conditions.mean(), conditions.std()], [0, 1], atol=0.01)


def test_the_recent_table_is_another_vintage_of_the_independent_ones(shared):
    def read(name, frequency):
        return pd.read_csv(shared / name, index_col=0, parse_dates=True).to_period(frequency)

    def agree(ours, theirs, **tolerance):  # at every date that the independent copy has
        theirs = theirs.dropna()
        np.testing.assert_allclose(ours.loc[theirs.index], theirs, **tolerance)

    table, monthly = sv.datasets.load("us_recent"), read("us_monthly_macro.csv", "M")
    for name, revision in {"fed_funds": 0.011, "unemployment": 0.11, "cpi": 0.001}.items():
        agree(table[name], monthly[name], atol=revision)

    mixed = read("us_mixed_frequency.csv", "M")
    agree(table["unemployment"], mixed["unrate"], atol=0.11)
    agree(table["cpi"], mixed["cpiaucsl"], rtol=0.001)
    agree(table["gdp"], mixed["gdpc1"], rtol=0.004)

    chan, means = read("chan_sv_macro5.csv", "Q"), table.groupby(table.index.asfreq("Q")).mean()
    agree(400 * np.log(means["gdp"]).diff(), chan["gdp_growth"], atol=1e-6)
    agree(means["fed_funds"], chan["fed_funds"], atol=1e-4)
    agree(means["unemployment"], chan["unemployment"], atol=0.04)
    # Chan averages a quarter's weeks and not its months, and has January 1971.
    agree(means["financial_conditions"], chan["nfci"].loc["1971Q2":], atol=0.1)
