"""On made-up readings in the layout of the UCI files."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import drol_stats as ds

HEADER = (
    '"No","year","month","day","hour","PM2.5","PM10",'
    '"TEMP","PRES","DEWP","RAIN","wd","WSPM","station"'
)
ROWS = [
    '1,2014,12,31,23,9,1,-0.5,1024.5,-21.4,0,"N",5.7',
    '2,2015,1,1,0,99,1,1.575,1020,-20,0,"NNE",0.5',
    '3,2015,2,28,5,NA,1,2,1019,-19,0.2,"S",0.4',
    "4,2015,3,1,0,30,1,NA,1018,-18,0,NA,0.1",
    "5,2015,6,1,0,40,1,25,1001,10,0,NA,2",
    '6,2015,9,1,0,50,1,20,1005,8,0,"W",NA',
    '7,2015,11,30,0,50,1,20,1005,8,0,"SSW",1',
]
STATIONS = ds.datasets.BEIJING_SOURCES + ds.datasets.BEIJING_TARGETS


def text(station):
    return "\n".join([HEADER, *(f'{row},"{station}"' for row in ROWS)]) + "\n"


def write(folder, change=str.encode, stations=STATIONS):
    folder.mkdir(parents=True, exist_ok=True)
    for station in stations:
        (folder / f"PRSA_Data_{station}_20130301-20170228.csv").write_bytes(change(text(station)))
    return folder


@pytest.fixture
def air(tmp_path):
    return ds.datasets.load_beijing(write(tmp_path / "clean"))


def test_preparation(air):
    one = air[air["station"] == "Dongsi"]
    assert len(air) == 12 * len(ROWS)
    assert list(one["year"]) == [2014] * 3 + [2015] * 4
    assert list(one["season"]) == ["winter"] * 3 + ["spring", "summer", "autumn", "autumn"]
    assert list(one["wind"].astype(object).fillna("-")) == "NW NE calm calm - - SW".split()  # noqa: SIM905
    half = np.log(10) / 2
    np.testing.assert_allclose(one["y"], [-half, half, np.nan, 0, 0, 0, 0], atol=1e-12)
    assert set(air.loc[air["role"] == "source", "station"]) == set(STATIONS[:5])


@pytest.mark.parametrize("nested", [False, True])
def test_zips(air, tmp_path, nested):
    inner = io.BytesIO()
    with zipfile.ZipFile(inner, "w") as archive:
        for station in STATIONS:
            archive.writestr(f"PRSA_Data/PRSA_Data_{station}.csv", text(station))
        archive.writestr("__MACOSX/._PRSA_Data_Dongsi.csv", b"\0\5")
    path = tmp_path / "download" / "beijing.zip"
    path.parent.mkdir()
    path.write_bytes(inner.getvalue())
    if nested:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("PRSA2017_Data.zip", inner.getvalue())
            archive.writestr("test.csv", "unrelated")
    for given in (path, str(path.parent)):
        pd.testing.assert_frame_equal(ds.datasets.load_beijing(given), air)


def test_nested_folders(air, tmp_path):
    write(tmp_path / "outer" / "inner")
    pd.testing.assert_frame_equal(ds.datasets.load_beijing(tmp_path / "outer"), air)


def test_nothing_to_read(tmp_path):
    with pytest.raises(ValueError, match="holds no PRSA_Data"):
        ds.datasets.load_beijing(tmp_path)
    with pytest.raises(ValueError, match="does not exist"):
        ds.datasets.load_beijing(tmp_path / "absent")


RESAVED = {
    "byte-order mark": lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
    "blank rows": lambda t: t.replace("\n", "\n,,,,,,,,,,,,,\n\n").encode(),
    "no quotes": lambda t: t.replace('"', "").encode(),
    "empty for missing": lambda t: t.replace(",NA,", ",,").encode(),
}
OTHER_FORMATS = {
    "UTF-16 with tabs": lambda t: t.replace(",", "\t").encode("utf-16"),
    "semicolons": lambda t: t.replace(",", ";").encode(),
    "title line": lambda t: ("Air quality, 2013\n\n" + t).encode(),
    "a field too many": lambda t: (HEADER + t.removeprefix(HEADER).replace('"\n', '",\n')).encode(),
    "a column twice": lambda t: t.replace('"PM10"', '"TEMP"').encode(),
    "a decimal comma": lambda t: t.replace("1024.5", "1024,5").encode(),
    "a comma between thousands": lambda t: t.replace("1020", '"1,020"').encode(),
    "a point between thousands": lambda t: t.replace("1020", "1.020").encode(),
    "cut short": lambda t: t[:-20].encode(),
    "empty": lambda t: b"",
}


@pytest.mark.parametrize("how", RESAVED)
def test_files_saved_again_by_a_spreadsheet(air, tmp_path, how):
    pd.testing.assert_frame_equal(
        ds.datasets.load_beijing(write(tmp_path / "x", RESAVED[how])), air
    )


def test_a_missing_station_is_named(air, tmp_path):
    with pytest.warns(ds.DrolWarning, match="Aotizhongxin"):
        rest = ds.datasets.load_beijing(write(tmp_path / "x", stations=STATIONS[1:]))
    pd.testing.assert_frame_equal(rest, air[air["station"] != STATIONS[0]].reset_index(drop=True))


@pytest.mark.parametrize("how", OTHER_FORMATS)
def test_a_file_in_another_format_is_named(tmp_path, how):
    with pytest.raises(ds.DrolError, match="PRSA_Data_Aotizhongxin.*(as published|line)"):
        ds.datasets.load_beijing(write(tmp_path, OTHER_FORMATS[how]))
