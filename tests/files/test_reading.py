import codecs
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pmsvar as sv
from pmsvar.dates.calendar import Calendar
from tests.test_package import ROOT

MONTHS = pd.period_range("1979-09", periods=16, freq="M", name="date")
CLEAN = pd.DataFrame(
    {"PIB réel ($)": 990.5 + 10 * np.arange(16), "rate": np.arange(16) / 8 - 1}, MONTHS
)
CLEAN.iloc[3, 1] = np.nan
TEXT = CLEAN.to_csv()
QUARTERS = CLEAN.set_axis(pd.period_range("1979Q3", periods=16, freq="Q", name="date"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return sv.read_table(tmp_path / "table.csv", **options)

    return read


def same(found, expected=CLEAN):
    pd.testing.assert_frame_equal(found, expected)


def insert(line, at=1, text=TEXT):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:at], line + "\n", *lines[at:]])


@pytest.mark.parametrize(
    "name", ["us_monetary", "us_monthly", "us_quarterly", "us_recent", "romer_romer_2004"]
)
def test_the_shipped_tables_and_their_resavings(name, tmp_path, read):
    expected = sv.datasets.load(name)
    if name.startswith("romer"):
        expected.index = expected.index.as_unit("us")
    same(sv.read_table(ROOT / "data" / f"{name}.csv"), expected)
    dated = expected.to_timestamp() if name.startswith("us") else expected
    dated.to_excel(tmp_path / "table.xlsx")
    same(sv.read_table(tmp_path / "table.xlsx"), expected)
    same(
        read(dated[::-1].to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", na_rep="#NV")),
        expected,
    )


FILES = {
    "byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "UTF-16 with tabs": CLEAN.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "old line ends": TEXT.replace("\n", "\r"),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=","),
    "Excel's hint": "sep=;\n" + CLEAN.to_csv(sep=";"),
    "thousands": CLEAN.to_csv(float_format="{:,}".format),
    "German thousands": CLEAN.to_csv(
        sep=";", float_format=lambda x: f"{x:_}".replace(".", ",").replace("_", ".")
    ),
    "French thousands": CLEAN.to_csv(
        sep=";", float_format=lambda x: f"{x:_}".replace(".", ",").replace("_", "\u202f")
    ),
    "titles and notes": "US data, monthly\nDownloaded 2020-01-01\n\n"
    + insert(",,", 5)
    + "\nSource: a bank\n",
    "stray spaces": TEXT.replace(",", " , ").replace("\n", " ,\n"),
    "FRED": CLEAN.to_timestamp().to_csv(na_rep=".", index_label="observation_date"),
    "FRED-MD": insert(
        "Transform:,5,2",
        text=CLEAN.to_timestamp().to_csv(date_format="%m/%d/%Y", index_label="sasdate"),
    ),
    "FRED-QD": insert("factors,1,0\ntransform,5,2"),
    "Haver": insert(
        ".DESC,Real output,The rate\n.T1,Sep-1979,Sep-1979\n.FRQ,Monthly,Monthly",
        text=CLEAN.to_csv(na_rep="#N/A", date_format="%Y%m", index_label="197909 198012"),
    ),
    "units": insert(",billions,percent"),
    "newest first": CLEAN[::-1].to_csv(),
    "row numbers": CLEAN.reset_index().to_csv(),
    "dates last": CLEAN.assign(date=MONTHS).to_csv(index=False),
    "year and month": CLEAN.assign(Year=MONTHS.year, Month=MONTHS.month).to_csv(index=False),
    "year and month's name": CLEAN.set_index([MONTHS.year, MONTHS.strftime("%B")]).to_csv(
        index_label=["year", "month"]
    ),
    "month ends": CLEAN.to_timestamp(how="end").to_csv(date_format="%d/%m/%Y"),
    "Excel's serial numbers": CLEAN.set_axis(
        (MONTHS.to_timestamp() - pd.Timestamp("1899-12-30")).days
    ).to_csv(),
    "fractions of years": CLEAN.set_axis(
        np.round(MONTHS.year + (MONTHS.month - 1) / 12, 3)
    ).to_csv(),
}


@pytest.mark.parametrize("name", FILES)
def test_each_gives_the_clean_frame(read, name):
    same(read(FILES[name]))


@pytest.mark.parametrize(
    "style",
    [
        "%YM%m",
        "%Y:%m",
        "%Y.%m",
        "%b-%Y",
        "%b-%y",
        "%B %Y",
        "%m/%Y",
        "%Y%m01",
        "01/%m/%Y",
        "%m/01/%Y",
        "01-%b-%y",
        "%Y-%m-15 00:00:00",
    ],
)
def test_spellings_of_months_in_files_and_restrictions(read, style):
    same(read(CLEAN.set_axis(MONTHS.strftime(style)).to_csv()))
    if style not in ("01/%m/%Y", "%m/01/%Y"):
        assert Calendar.from_index(MONTHS).row(MONTHS[1].strftime(style)) == 1


@pytest.mark.parametrize(
    "style", ["%YQ%q", "%Y:Q%q", "%Y-Q%q", "Q%q %Y", "%qQ%Y", "%Y:%q", "%Y.%q", "%Y%q", "%Y-%m-%d"]
)
def test_spellings_of_quarters_in_files_and_restrictions(read, style):
    same(read(QUARTERS.set_axis(QUARTERS.index.strftime(style)).to_csv()), QUARTERS)
    assert Calendar.from_index(QUARTERS.index).row(QUARTERS.index[1].strftime(style)) == 1


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1950", periods=16, freq="Y", name="date"),
        pd.period_range("2020-01-03", periods=16, freq="W-FRI", name="date"),
        pd.period_range("2020-01-03", periods=16, freq="D", name="date"),
        pd.Index(np.arange(1, 17), name="date"),
    ],
)
def test_other_calendars(read, index):
    same(read(CLEAN.set_axis(index).to_csv()), CLEAN.set_axis(index))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "PIB réel (€)"),
        ("cp1251", "Валовой внутренний продукт"),
        ("mac_roman", "PIB réel déflaté"),
    ],
)
def test_legacy_code_pages(read, encoding, name):
    expected = CLEAN.set_axis([name, "rate"], axis=1)
    with pytest.warns(UserWarning, match="encoding="):
        same(read(expected.to_csv().encode(encoding)), expected)
    same(read(expected.to_csv().encode(encoding), encoding=encoding), expected)


def test_workbooks_with_several_sheets(tmp_path):
    file = tmp_path / "book.xlsx"
    with pd.ExcelWriter(file) as writer:
        pd.DataFrame({"FRED Graph Observations": ["Link", "Help"]}).to_excel(
            writer, sheet_name="README", index=False
        )
        CLEAN.to_timestamp().to_excel(writer, sheet_name="Monthly", startrow=3, startcol=1)
    same(sv.read_table(file))
    with pd.ExcelWriter(file, mode="a") as writer:
        QUARTERS.to_timestamp().to_excel(writer, sheet_name="Quarterly")
    with pytest.raises(ValueError, match="sheet="):
        sv.read_table(file)
    same(sv.read_table(file, sheet="Quarterly"), QUARTERS)


def test_options_settle_what_the_file_cannot(read):
    days = "date,x\n03/04/1980,1\n04/06/1980,2\n05/07/1980,3\n"
    with pytest.raises(ValueError, match=r"'03/04/1980' in line 2 is ambiguous.*day_first"):
        read(days)
    assert [read(days, day_first=each).index[0].month for each in (True, False)] == [4, 3]
    numbers = "date;x\n1979Q1;1.234\n1979Q2;2.500\n"
    with pytest.raises(ValueError, match=r"'1\.234' in line 2 is ambiguous.*decimal="):
        read(numbers)
    assert [read(numbers, decimal=each)["x"].iloc[0] for each in ".,"] == [1.234, 1234]
    assert read("a,b\n1.5,2\n0.5,1\n", date=False).shape == (2, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("1000.5", "1OOO.5"), "Line 3 has '1OOO.5'"),
        (TEXT.replace("1980-02", "1980-13"), "Line 7 has '1980-13'"),
        (TEXT.replace("1979-09", "1979-19"), "Line 2 has '1979-19'"),
        (TEXT.replace("1980-12", "1980-21"), "Line 17 has '1980-21'"),
        (TEXT.replace("1980-02", ""), "Line 7"),
        (TEXT.replace("1980-02", "1980-01"), "Lines 6 and 7 have the same date"),
        (TEXT.replace("1980-02", "1980Q1"), "not written like those before"),
        (TEXT.replace("1000.5", "1000,5"), "Line 3 has more values"),
        (TEXT.replace("1000.5", '"1000,5"'), "one decimal mark"),
        (TEXT.replace("1000.5", '"1000.5'), "never closed"),
        (TEXT.replace("PIB réel ($)", "rate"), "Two columns are named 'rate'"),
        (CLEAN.to_csv(header=False), "no row of names"),
        (CLEAN.to_csv(index=False), "date="),
        ("", "no table"),
        ("<html><body>Not found</body></html>", "not a table"),
        (b"PK\x03\x04 cut off", "damaged"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_bad_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_what_is_left_out_is_reported(read):
    with pytest.warns(UserWarning, match="Line 18, 'Mean'"):
        same(read(TEXT + "Mean,1065.5,0\n"))
    with pytest.warns(UserWarning, match="cut off"):
        read(TEXT[:-9])


def test_limits(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with (
        zipfile.ZipFile(
            tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as archive,
        archive.open("sheet.xml", "w") as part,
    ):
        for _ in range(51):
            part.write(bytes(10**7))
    for name in ("huge.csv", "packed.xlsx"):
        with pytest.raises(ValueError, match="too large"):
            sv.read_table(tmp_path / name)
    with pytest.raises(ValueError, match="too large: 600 variables"):
        sv.var_model(pd.DataFrame(np.ones((9, 600))), 1)


@settings(
    max_examples=40,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.lists(st.floats(allow_infinity=False), min_size=15, max_size=15),
    st.sampled_from([",.", "\t.", ";,", ";."]),
)
def test_any_floats_come_back_exactly(read, values, marks):
    table = pd.DataFrame({"x": [0.5, *values]}, MONTHS)
    pd.testing.assert_frame_equal(
        read(table.to_csv(sep=marks[0], decimal=marks[1])), table, check_exact=True
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"year": "%Y", "quarter": "%q", "released": "next"},
        {"quarter": "%Y%q", "release date": "next"},
        {"Year": "%Y", "Period": "Q0%q"},
        {"year": "%Y", "q": "%q"},
        {"date": "%Y-%q"},
        {"date": "%Y0%q"},
    ],
)
def test_quarters_are_neither_months_nor_their_release_dates(read, columns):
    dates = QUARTERS.index
    own = {
        k: (dates + 1).strftime("%Y-%m-27") if v == "next" else dates.strftime(v)
        for k, v in columns.items()
    }
    same(
        read(pd.DataFrame(own, dates).join(QUARTERS).to_csv(index=False))[list(QUARTERS)], QUARTERS
    )


def test_two_digit_years_that_jump_about(read):
    with pytest.warns(UserWarning, match="two digits"):
        found = read("date,x\n10/15/47,1\n12/17/68,1\n10/6/79,1\n12/16/08,1\n6/1/55,1\n")
    assert list(found.index.year) == [1947, 1955, 1968, 1979, 2008]


@pytest.mark.parametrize(
    "text", ["31.01.2020\t1.002\n29.02.2020\t1.015", "2020-01\t998\n2020-02\t1.002"]
)
def test_points_that_may_mark_thousands(read, text):
    with pytest.raises(ValueError, match="decimal="):
        read(f"date\tx\n{text}")


def test_an_empty_column_warns_and_descriptions_can_be_names(read):
    with pytest.warns(UserWarning, match="no values in 'formula'"):
        read(CLEAN.assign(formula=np.nan).to_csv())
    same(read(insert(".T1,Sep-1979,Sep-1979", text=CLEAN.to_csv(index_label=".DESC"))))


def test_day_first_applies_to_dates_with_dots(tmp_path):
    (path := tmp_path / "a.csv").write_text("date,x\n01.01.1980,1\n02.01.1980,2\n03.01.1980,3\n")
    assert [str(sv.read_table(path, day_first=each).index[1]) for each in (None, True, False)] == [
        "1980-01-02",
        "1980-01-02",
        "1980-02",
    ]


@pytest.mark.parametrize(
    ("dates", "name", "options", "message"),
    [
        (["01/31/1980", "02/29/1980"], "a.csv", {"day_first": True}, "contradict day_first"),
        (["01.03.1980", "31.03.1980"], "a.csv", {"day_first": False}, "contradict day_first"),
        (["1980-01", "1980-02"], "a.csv", {"day_first": True}, "day_first has no effect"),
        (["1980-01", "1980-02"], "a.csv", {"day_first": True, "date": False}, "no effect"),
        (["1980-01", "1980-02"], "a.xlsx", {"encoding": "cp1250"}, "encoding has no effect"),
        (["1980-01", "1980-02"], "a.xlsx", {"decimal": ","}, "decimal has no effect"),
    ],
)
def test_options_that_cannot_apply_warn(tmp_path, dates, name, options, message):
    table = pd.DataFrame({"date": dates, "x": [1.5, 2.5]})
    (table.to_csv if name.endswith("csv") else table.to_excel)(tmp_path / name, index=False)
    with pytest.warns(UserWarning, match=message):
        assert list(sv.read_table(tmp_path / name, **options)["x"]) == [1.5, 2.5]
