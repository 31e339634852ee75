"""Return levels of synthetic records."""

import argparse
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrel as rel
from jaxrel.cli import extremes, main, options
from jaxrel.distributions.times import as_times

PEAKS = stats.genpareto(0.1, 3, 1)


def storms(years=12, seed=0):
    """Every 6 hours, with 10 storms a year that each last for three values."""
    rng, n = np.random.default_rng(seed), years * 1461
    values, peaks = rng.uniform(0, 2, n), PEAKS.rvs(10 * years, random_state=rng)
    rows = 20 * np.sort(rng.choice(n // 20, len(peaks), replace=False)) + 1
    values[rows], values[rows - 1], values[rows + 1] = peaks, 0.9 * peaks, 0.8 * peaks
    return pd.Series(values, pd.date_range("2001-01-01", periods=n, freq="6h")), peaks


SERIES, TRUE_PEAKS = storms()


def test_peaks_are_declustered_and_fitted_as_scipy_does():
    fit = rel.fit_extremes(SERIES, threshold=3.0)
    assert_allclose(fit.extremes, TRUE_PEAKS)
    shape, _, scale = stats.genpareto.fit(TRUE_PEAKS, floc=3)
    assert_allclose(
        [fit.parameters["shape"], fit.parameters["scale"], fit.rate], [shape, scale, 10], atol=1e-3
    )
    level = fit.return_level([10, 50])
    assert_allclose(level.value, stats.genpareto(shape, 3, scale).isf([0.01, 0.002]), rtol=1e-3)
    assert fit.maximum(50).cdf(level.value[1]) == pytest.approx(np.exp(-1))
    low, high = level.interval()
    assert np.all(high - level.value > level.value - low) and low[1] < PEAKS.isf(0.002) < high[1]
    assert len(rel.fit_extremes(SERIES, threshold=3.0, separation=0).rows) == np.sum(SERIES > 3)


@pytest.mark.slow
def test_the_interval_of_exponential_peaks_is_the_exact_one():
    fit = rel.fit_extremes(SERIES, threshold=3.0, family=rel.Exponential)
    n, total, rng = len(TRUE_PEAKS), np.sum(TRUE_PEAKS - 3), np.random.default_rng(0)
    scales, rates = total / rng.gamma(n, size=10**6), rng.gamma(n, size=10**6) / 12
    exact = np.quantile(3 + scales * np.log(50 * rates), [0.025, 0.975])
    assert_allclose(fit.return_level(50).interval(), exact, rtol=2e-3)
    far = np.mean(-np.expm1(-50 * fit.rate * np.exp(-17 / scales)))
    assert fit.maximum(50, predictive=True).sf(20.0) == pytest.approx(far, rel=0.01)


def test_the_default_and_gaps():
    kept = SERIES[(SERIES.index.year % 3 > 0)]
    fit = rel.fit_extremes(kept.to_numpy(), kept.index.strftime("%d/%m/%Y %H:%M"))
    low, high = fit.return_level(50).interval()
    assert fit.ok and fit.years == pytest.approx(8, abs=0.01) and low < PEAKS.isf(0.002) < high
    assert "50-year level" in repr(fit)
    hours = (kept.index - kept.index[0]) / pd.Timedelta("1h")
    assert_allclose(rel.fit_extremes(kept.to_numpy(), hours, unit="h").rows, fit.rows)


def test_block_maxima_leave_out_a_year_that_is_mostly_missing():
    kept = SERIES.drop(SERIES["2005-02":"2005-11"].index)
    fit = rel.fit_extremes(kept, block="1y", family=rel.Gumbel)
    assert_allclose(fit.extremes, kept.groupby(kept.index.year).max().drop(2005))
    assert fit.return_level(20).value == pytest.approx(
        stats.gumbel_r(*stats.gumbel_r.fit(fit.extremes)).isf(0.05), rel=1e-5
    )


def test_annual_maxima_by_year_or_by_date():
    x = stats.genextreme(0.1, 4, 0.2).rvs(60, random_state=0)
    fit, theirs = (
        rel.fit_extremes(x, np.arange(1930, 1990)),
        stats.genextreme(*stats.genextreme.fit(x)),
    )
    assert_allclose(
        [fit.return_level(100).value, fit.maximum(50).cdf(4.8)],
        [theirs.isf(0.01), theirs.cdf(4.8) ** 50],
        rtol=1e-3,
    )
    days = np.random.default_rng(0).integers(365, size=60).astype("timedelta64[D]")
    dated = rel.fit_extremes(x, np.arange("1930", "1990", dtype="datetime64[Y]") + days)
    assert dated.parameters == fit.parameters and dated.rate == 1


def test_a_list_of_storms_has_no_gaps():
    events = SERIES[SERIES.isin(TRUE_PEAKS)]
    assert rel.fit_extremes(events, threshold=3.0).years == pytest.approx(12, rel=0.03)


@pytest.mark.parametrize("kept", [SERIES[:"2002"], SERIES[SERIES.index.month > 3]])
def test_a_short_record_or_one_with_no_winter_is_not_ok(kept):
    with pytest.warns(rel.ReliabilityWarning, match="lacks a season"):
        assert rel.fit_extremes(kept, threshold=3.0).return_level(50).status == "short_record"


def test_a_threshold_in_the_bulk_is_a_poor_fit():
    with pytest.warns(rel.ReliabilityWarning, match="higher threshold"):
        assert rel.fit_extremes(SERIES, threshold=1.95).status == "poor_fit"


@pytest.mark.parametrize(
    "series, settings, message",
    [
        (SERIES[::-1], {}, "not sorted: row 1"),
        (SERIES.iloc[[0, 1, 1, 2]], {}, "repeated: row 2"),
        (SERIES.where(SERIES < 8), {}, "NaN"),
        (SERIES.where(SERIES < 8, 99.0), {}, "mark of a missing value"),
        (SERIES.where(SERIES > 1, -999.0), {}, "mark of a missing value"),
        (SERIES.where(SERIES > 0.1, -1.0), {}, "mark of a missing value"),
        (SERIES.where(SERIES < 8, 99.0), {"missing": -9}, "mark of a missing value"),
        (SERIES, {"first_month": 13}, "from 1 to 12"),
        (SERIES, {"first_month": 10, "threshold": 3.0}, "settings of one"),
        (SERIES, {"perception": 9.0}, "is for annual maxima"),
        (SERIES.to_numpy(), {}, "times is needed"),
        (SERIES, {"times": np.arange(len(SERIES))}, 'unit="h"'),
        (SERIES[:90], {"times": np.arange(42_005, 42_095)}, "run from 42,005"),
        (SERIES, {"threshold": 50.0}, "0 peaks over 50"),
        (SERIES, {"threshold": 3.0, "block": "1y"}, "settings of one"),
        (SERIES, {"separation": 48}, "such as 600s"),
        (SERIES[:"2003"], {"block": "1y"}, "3 block maxima"),
    ],
)
def test_a_bad_record_is_named(series, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rel.fit_extremes(series, **settings)


def written(form):
    dates, x = SERIES.index, SERIES.round(3).to_numpy()
    if form == "buoy":
        parts = {"#YY": dates.year, "MM": dates.month, "DD": dates.day, "hh": dates.hour}
        return pd.DataFrame(parts | {"WVHT": x}).to_csv(sep=" ", index=False)
    if form == "two columns":
        parts = {"Datum": dates.strftime("%d.%m.%Y"), "Zeit": dates.strftime("%H:%M"), "Hs": x}
        return pd.DataFrame(parts)[::-1].to_csv(sep=";", decimal=",", index=False)
    if form == "digits":
        return pd.DataFrame({"date": dates.strftime("%Y%m%d%H"), "Hs": x}).to_csv(index=False)
    gaps = np.where(x < 0.01, np.nan, x)
    return pd.DataFrame({"when": dates.strftime("%b %d, %Y %I:%M %p"), "Hs": gaps}).to_csv(
        index=False
    )


@pytest.mark.parametrize("form", ["buoy", "two columns", "digits", "words and gaps"])
def test_the_command_reads_dates_as_people_write_them(form, tmp_path, capsys):
    (tmp_path / "record.csv").write_text(written(form))
    main(["extremes", str(tmp_path / "record.csv"), "--threshold", "3", "--json"])
    found = json.loads(capsys.readouterr().out)
    exact = rel.fit_extremes(SERIES.round(3), threshold=3.0).return_level(50)
    assert found["extremes"] == len(exact.fit.rows) and found["status"] == "ok"
    assert found["return_levels"][1]["value"] == pytest.approx(float(exact.value), rel=2e-3)


@pytest.mark.slow
def test_the_command_prints_draws_and_saves(tmp_path, capsys):
    (path := tmp_path / "record.csv").write_text(written("digits"))
    files = ["--plot", str(tmp_path / "a.png"), "--save", str(tmp_path / "a.jaxrel")]
    main(["extremes", str(path), "--return-period", "25", *files])
    assert repr(rel.load(tmp_path / "a.jaxrel").return_level(25)) in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_missing_years_leave_the_blocks_annual():
    rng = np.random.default_rng(0)
    years = np.sort(rng.choice(np.arange(1900, 2000), 35, replace=False))
    fit = rel.fit_extremes(pd.Series(rng.gumbel(100, 20, 35), years))
    assert (fit.window, fit.rate, fit.years) == (1, 1, 35)


def test_a_named_mark_is_a_gap():
    kept = SERIES.index.year != 2005
    found, exact = (
        rel.fit_extremes(SERIES.where(kept, -99.0), threshold=3.0, missing=-99),
        rel.fit_extremes(SERIES[kept], threshold=3.0),
    )
    assert (found.years, found.parameters) == (exact.years, exact.parameters)


@pytest.mark.parametrize("month", [1, 4, 10])
def test_years_may_begin_in_any_month(month):
    kept = SERIES["2001-03-10":]
    years = kept.groupby(kept.index.year + (kept.index.month >= month))
    fit = rel.fit_extremes(kept, first_month=month, family=rel.Gumbel)
    assert_allclose(fit.extremes, years.max()[years.size() > 1461 / 2])


@pytest.mark.parametrize("rate", [0.3, 0.6, 1.0])
def test_a_list_of_rare_storms_is_not_taken_for_annual_maxima(rate):
    rng = np.random.default_rng(0)
    days = np.cumsum(5 + rng.exponential(365.25 / rate - 5, 40)).astype("timedelta64[D]")
    peaks, dates = PEAKS.rvs(40, random_state=rng), np.datetime64("1880-01-01") + days
    try:
        assert rel.fit_extremes(peaks, dates).threshold is not None
    except ValueError as error:
        assert "do not give one value to each year" in str(error)
    found = rel.fit_extremes(peaks, dates, threshold=3.0)
    assert found.rate == pytest.approx(rate, rel=3 / 40**0.5)


def test_historic_floods_need_their_level_of_perception():
    floods = stats.gumbel_r(4000, 1700).rvs(160, random_state=0)
    known = (floods > 9000) | (np.arange(160) >= 120)
    values, years = floods[known], np.arange(1860, 2020)[known]
    for settings in ({}, {"years": 160}):
        with pytest.raises(ValueError, match="level of perception"):
            rel.fit_extremes(values, years, **settings)
    with pytest.raises(ValueError, match="So it is at most"):
        rel.fit_extremes(values, years, perception=90_000)
    found = rel.fit_extremes(values, years, perception=9000, years=160, family=rel.Gumbel)
    data = stats.CensoredData(values, left=np.full(160 - len(values), 9000.0))
    exact = stats.gumbel_r(*stats.gumbel_r.fit(data, loc=4000, scale=1700))
    assert found.ok and found.years == 160
    assert found.return_level(100).value == pytest.approx(exact.isf(0.01), rel=1e-4)


def test_values_in_whole_units_are_no_poor_fit():
    found = rel.fit_extremes((SERIES * 3 + 0.5).round(), threshold=9.5)
    assert found.ok and len(set(found.extremes)) < 20


@pytest.mark.parametrize(
    "texts, dates",
    [
        (["Nov-99", "Dec-99", "Jan-00"], ["1999-11-01", "1999-12-01", "2000-01-01"]),
        (["1898/99", "1899/00", "1900/1901"], ["1899-01-01", "1900-01-01", "1901-01-01"]),
        (["2009-10", "2009-11", "2009-12"], ["2009-10-01", "2009-11-01", "2009-12-01"]),
        (["1980-00-00", "1981-05-00", "1982-03-04"], ["1980-07-01", "1981-05-15", "1982-03-04"]),
    ],
)
def test_months_seasons_and_dates_that_are_partly_unknown(texts, dates):
    np.testing.assert_array_equal(as_times(np.array(texts, object)), np.array(dates, "M8[D]"))


def test_days_of_one_month_with_no_year_are_ambiguous():
    with pytest.raises(ValueError, match="a day with no year, or a month and its year"):
        rel.fit_extremes([1.0, 2.0, 3.0], ["Jan-01", "Jan-02", "Jan-03"])


def test_the_command_reads_a_file_of_peaks_with_codes_and_empty_cells(tmp_path, capsys):
    rng = np.random.default_rng(0)
    peaks = stats.genextreme(-0.1, 4000, 1200).rvs(45, random_state=rng).round(-1)
    dates = np.arange("1975-10", "2020-10", 12, "M8[M]") + rng.integers(360, size=45).astype(
        "m8[D]"
    )
    codes = rng.choice(["", "5", "2,5", "C"], 45)
    rows = [
        f"X\t{day}\t{peak:.0f}\t{code}" for day, peak, code in zip(dates, peaks, codes, strict=True)
    ]
    head = ["# Synthetic peaks of 45 years"] * 80 + ["agency\tday\tpeak\tcode", "5s\t10d\t8s\t33s"]
    (tmp_path / "f").write_text("\n".join(head + rows))
    main(["extremes", str(tmp_path / "f"), "--response", "peak", "--json"])
    output, exact = capsys.readouterr(), rel.fit_extremes(peaks, np.arange(1976, 2021))
    assert json.loads(output.out)["parameters"] == pytest.approx(exact.parameters)
    assert "skipped rows 1 to 80 above the names" in output.err


def test_a_change_of_sampling_is_no_gap():
    kept = SERIES[(SERIES.index.hour == 0) | (SERIES.index.year > 2008)]
    assert rel.fit_extremes(kept, threshold=3.0).years == pytest.approx(12, abs=0.01)


DAYS = pd.date_range("1965-01-13", periods=5000, freq="D")


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "%Y-%m-%d", "Hour": "%H"},
        {"YYYYMMDD": "%Y%m%d", "HH": "%H"},
        {"Day": "%d", "Month": "%b", "Year": "%Y"},
        {"YEAR": "%Y", "DOY": "%j"},
        {"Water Year": "%Y", "Date": "%d/%m/%y"},
        {"Date": "%d-%b-%y"},
        {"Date": "%Y-%m-%d", "Time": "24:00"},
    ],
    ids=lambda columns: " ".join(columns.values()),
)
def test_more_layouts_of_dates(columns, tmp_path):
    table = {name: DAYS.strftime(form) for name, form in columns.items()}
    pd.DataFrame(table | {"Flow": np.arange(5000) % 77.0}).to_csv(tmp_path / "f", index=False)
    none = dict.fromkeys(["response", "times", "sheet", "missing", *options.READING])
    name, _, times = extremes._read(argparse.Namespace(file=tmp_path / "f", **none))
    assert name == "Flow" and np.all(times == DAYS + pd.Timedelta(days=int("Time" in columns)))
