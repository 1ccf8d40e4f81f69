"""`chocho plume` on simulated plumes, and on a measured one beside the result of ddeq."""

import csv

import numpy as np
import pytest
import shapely
import xarray as xr
from typer.testing import CliRunner

import chocho_dask
from chocho_dask import ChochoError
from chocho_dask.analysis.regions.named import read_regions
from chocho_dask.cli import app
from chocho_dask.formats.products.gases import GLYOXAL, HCHO, gas_named
from tests.analysis import plumes
from tests.analysis.l2_files import write_l2
from tests.analysis.plumes import SOURCE, era5, scene, write
from tests.pipeline.folders import long

NO2 = gas_named("no2")


def given(made):
    return {"wind_speed": made.speed, "wind_from": (made.toward + 180) % 360}


def only(*arguments, **options):
    return chocho_dask.plume(*arguments, **options).isel(time=0)


def trials(folder, count, **options):
    """The results and the truths of many overpasses, whose winds are known to 1 m/s."""
    made = [scene(seed, **options) for seed in range(count)]
    for day, one in enumerate(made):
        write(folder / "l2", one, day)
    speeds = [one.speed for one in made] + np.random.default_rng(0).normal(0, 1, count)
    winds = era5(folder / "wind.nc", speeds, [one.toward for one in made])
    found = chocho_dask.plume(folder / "l2", SOURCE, wind=winds)
    return found, {
        name: np.array([getattr(one, name) for one in made]) for name in ("mass", "flux")
    }


@long
def test_mass_and_flux_are_unbiased_and_their_errors_hold(tmp_path):
    found, truths = trials(tmp_path, 240)
    seen = (found["status"] == "plume").to_numpy()
    assert seen.mean() > 0.7
    for name, truth in truths.items():
        values, errors = found[name].to_numpy()[seen], found[f"{name}_error"].to_numpy()[seen]
        bias, covered = (
            values.sum() / truth[seen].sum() - 1,
            np.mean(abs(values - truth[seen]) <= errors),
        )
        size = np.median(errors / truth[seen])
        print(
            f"{name}: {seen.sum()} found, bias {bias:.1%}, error {size:.1%}, covers {covered:.1%}"
        )
        assert abs(bias) < 0.10
        assert 0.60 <= covered <= 0.76


@long
def test_noise_is_not_taken_for_a_plume(tmp_path):
    found, _ = trials(tmp_path, 100, flux=0)
    assert (found["status"] == "plume").sum() <= 1
    assert np.isnan(found["flux"][found["status"] != "plume"]).all()


@pytest.mark.parametrize(("seed", "source"), [(1, SOURCE), (2, (179.8, 65.0)), (3, (-70.0, -50.0))])
def test_a_plume_without_noise(tmp_path, seed, source):
    made = scene(seed, noise=1e-8, clouds=0, source=source)
    found = only(write(tmp_path, made), source, wind_error=0.5, **given(made))
    assert found["mass"] == pytest.approx(made.mass, rel=0.015)
    assert found["flux"] == pytest.approx(made.flux, rel=0.015)
    assert found["flux_wind_error"] == pytest.approx(found["flux"] * 0.5 / made.speed)
    assert found["flux_error"] ** 2 == pytest.approx(
        found["flux_wind_error"] ** 2 + found["flux_random_error"] ** 2
    )
    assert found["background"] == pytest.approx(6e-6 * 6.022e19, rel=0.5)


def test_the_command_writes_tables_outlines_and_a_figure(tmp_path):
    made = [scene(4, 1, clouds=0), scene(5, 1, clouds=0), scene(6, 0, clouds=0)]
    for day, one in enumerate(made):
        write(tmp_path / "l2", one, day)
    write(tmp_path / "l2", made[0], share=40, gas=HCHO)
    write(tmp_path / "l2", made[0], share=10, gas=NO2)
    wind = era5(tmp_path / "wind.nc", [x.speed for x in made], [x.toward for x in made])
    words = [
        "plume",
        tmp_path / "l2",
        "--source",
        *SOURCE,
        "--wind",
        wind,
        "--output",
        tmp_path / "out",
    ]
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert "2 of 3 overpass(es) have a plume" in done.output and "not an emission" in done.output
    with (tmp_path / "out" / "plume.csv").open(encoding="utf-8-sig") as file:
        first, second, third = csv.DictReader(file)
    assert float(first["mass"]) == pytest.approx(made[0].mass, abs=3 * float(first["mass_error"]))
    assert float(first["ratio_to_hcho"]) == pytest.approx(
        1 / 40, abs=3 * float(first["ratio_to_hcho_error"])
    )
    assert float(first["ratio_to_no2"]) == pytest.approx(1 / 10, rel=0.15)
    assert second["ratio_to_hcho"] == "" and "no ratio to hcho" in second["note"]
    assert (third["status"], third["mass"], third["flux"]) == ("no plume", "", "")
    (_, outline), _ = read_regions(tmp_path / "out" / "outlines.geojson", None, None)
    downwind = plumes.GEOD.fwd(*SOURCE, float(first["plume_toward"]), 50e3)[:2]
    assert outline.contains(shapely.MultiPoint([SOURCE, downwind]))
    assert len((tmp_path / "out" / "sections.csv").read_text().splitlines()) == 1 + 2 * 4
    assert (tmp_path / "out" / "plume.png").stat().st_size > 50_000


@pytest.mark.parametrize(
    ("status", "clouds", "speed"), [("calm", 0, 1.5), ("clouded", 0.75, 5), ("clouded", 1, 5)]
)
def test_no_number_without_wind_or_view(tmp_path, caplog, status, clouds, speed):
    made = scene(7, 5, clouds=min(clouds, 0.99))
    path = write(tmp_path, made, qa=made.qa * (clouds < 1))
    found = only(path, SOURCE, **given(made) | {"wind_speed": speed}, output=tmp_path / "out")
    assert found["status"] == status and status in caplog.text
    assert np.isnan([found["mass"], found["flux"], found["background"]]).all()


def test_a_plume_without_room_beside_it_is_not_called_absent(tmp_path):
    made = scene(7, 2, clouds=0, toward=348, veer=0)
    rows = np.arange(made.qa.shape[1])
    beside = np.abs(rows - rows.mean()) * 350 / rows.size > 25
    found = only(write(tmp_path, made, qa=made.qa * ~beside), SOURCE, **given(made))
    assert found["status"] == "clouded" and "beside it" in found["note"].item()


@pytest.fixture(scope="module")
def overpass(tmp_path_factory):
    return write(tmp_path_factory.mktemp("l2"), scene(8, 5, toward=70))


@pytest.mark.parametrize("old", [False, True])
def test_era5_on_single_and_pressure_levels(overpass, tmp_path, old):
    """The ground is at 910 hPa, so the two lowest levels do not count."""
    levels = {1000: 0.1, 925: 0.1, 900: 0.9, 850: 1.1, 700: 3}
    single = era5(tmp_path / "single.nc", [5], [70], old=old)
    layered = era5(tmp_path / "levels.nc", [6], [70], names="uv", levels=levels, old=old)
    for options, speed, error in (
        ({"wind": single}, 5, 1),
        ({"wind": tmp_path}, 6, np.hypot(1, 0.6)),
        ({"wind": layered, "wind_level": 700}, 18, 1),
    ):
        found = only(overpass, SOURCE, **options)
        figures = [found[x] for x in ("wind_speed", "wind_speed_error", "wind_from")]
        assert figures == pytest.approx([speed, error, 250], abs=0.02)


def test_a_dataset_gives_what_its_file_does(overpass):
    wind = {"wind_speed": 5, "wind_from": 250}
    opened = chocho_dask.open_l2(overpass, units="molec cm-2")
    xr.testing.assert_allclose(
        only(opened, SOURCE, **wind), only(overpass, SOURCE, **wind), rtol=1e-3
    )


def test_bad_input_names_its_cause(overpass, tmp_path):
    wind = {"wind_speed": 5, "wind_from": 250}
    later = write(tmp_path / "later", scene(8), day=3)
    near = era5(tmp_path / "near.nc", [5], [70])
    far = era5(tmp_path / "far.nc", [5], [70], source=(-60, 10))
    high = era5(tmp_path / "high.nc", [5], [70], names="uv", levels={500: 1, 300: 1})
    for l2, source, options, cause in (
        (overpass, SOURCE[::-1], wind, "no overpass in the L2 data sees the source"),
        (overpass, (10, 120), wind, "give the longitude first"),
        (later, SOURCE, {"wind": near}, "near.nc.*none for the overpasses at 2021-08-04"),
        (overpass, SOURCE, {"wind": far}, "far.nc: it covers latitudes 9 to 11"),
        (overpass, SOURCE, {"wind": high}, "no level within 100 hPa above the ground at 910"),
        (overpass, SOURCE, {"wind": overpass}, "it has no wind"),
        (overpass, SOURCE, {"wind": near, "wind_level": 800}, "no pressure levels"),
        (overpass, SOURCE, {"wind_speed": 5}, "both --wind-speed and --wind-from"),
        (overpass, SOURCE, {"wind": near, **wind}, "either --wind"),
        (overpass, SOURCE, {**wind, "length": 5}, "between 30 and 500 km"),
    ):
        with pytest.raises(ChochoError, match=cause):
            chocho_dask.plume(l2, source, **options)


def test_a_measured_plume_against_ddeq(shared, tmp_path):
    """TROPOMI's NO2 over the Matimba and Medupi power stations, on 25 July 2021."""
    folder = shared / "real" / "matimba"
    with xr.open_dataset(next(folder.glob("*NO2*.nc"))) as real:
        pressure = {"SUPPORT_DATA/INPUT_DATA/surface_pressure": (real["psurf"].values, "Pa")}
        options = {"random": real["NO2_std"].values, "start": "2021-07-25T11:44", "more": pressure}
        corners = real["latc"].values, real["lonc"].values
        path = write_l2(tmp_path, real["NO2"].values, corners=corners, gas=NO2, **options)
    source = 27.610556, -23.668333
    # ddeq 1.1's Gaussian method, in the same four sections and with its wind at 100 m.
    speed, theirs = 5.5887, np.array([0.8841, 1.0105, 0.9598, 1.0065])
    found = only(path, source, wind_speed=speed, wind_from=65.4, gas="no2")
    print(found["section_flux"].values, found["flux"].item())
    assert found["section_flux"].values == pytest.approx(theirs, rel=0.15)
    assert found["flux"] == pytest.approx(theirs.mean(), rel=0.05)
    # ddeq's winds at 100 m, and its mean over the boundary layer.
    for pattern, wind in (("*-sl-*", [speed, 65.4]), ("*-pl-*", [6.46, 72.3])):
        found = only(path, source, wind=next(folder.glob(pattern)), gas="no2")
        assert [found["wind_speed"], found["wind_from"]] == pytest.approx(wind, rel=0.1)


def test_rotation_lays_the_plumes_of_all_winds_toward_the_east(tmp_path, caplog):
    towards = [0, 100, 215, 300, 45]
    made = [scene(9, toward=x, veer=0, noise=1e-8, clouds=0) for x in towards]
    for day, one in enumerate(made):
        write(tmp_path / "l2", one, day)
    wind = era5(tmp_path / "wind.nc", [5, 5, 5, 5, 1], towards)
    box = {"bbox": (23.5, -9, 25.5, -7), "resolution": 0.1}
    files = {"output": tmp_path / "turned.nc", "picture": tmp_path / "turned.png"}
    turned = chocho_dask.grid(tmp_path / "l2", **box, rotate_about=SOURCE, wind=wind, **files)
    assert "1 overpass(es) of the source are left out, since the wind is calm" in caplog.text
    eastward = scene(9, toward=90, veer=0, noise=1e-8, clouds=0)
    straight = chocho_dask.grid(write(tmp_path / "east", eastward, 9), **box)
    found, expected = (x[GLYOXAL.column][0].to_numpy() for x in (turned, straight))
    assert np.abs(found - expected).max() < 0.15 * expected.max()
    assert found.mean() == pytest.approx(expected.mean(), rel=0.01)
    with pytest.raises(ChochoError, match="rotation about a source"):
        chocho_dask.merge_grids([files["output"], straight])
    for options, cause in (
        ({"rotate_about": SOURCE}, "need each other"),
        ({"rotate_about": SOURCE, "wind": wind, "kernels": True}, "cannot go with --kernels"),
        ({"rotate_about": SOURCE, "wind": wind, "bbox": (-80, -20, -40, 10)}, "within 2000 km"),
    ):
        with pytest.raises(ChochoError, match=cause):
            chocho_dask.grid(tmp_path / "l2", **options)
    with pytest.raises(ChochoError, match="none for the overpasses at 2021-08-10"):
        chocho_dask.grid(tmp_path / "east", rotate_about=SOURCE, wind=wind)


def test_the_ratio_to_no2(tmp_path):
    """NO2 counts above a qa_value of 0.75, so only in the first row."""
    for day in (15, 16):
        start = {"start": f"2021-08-{day}T12:00", "orbit": 19880 + day}
        write_l2(tmp_path / f"{day}", [[1e-5, 3e-5]] * 2, **start)
        write_l2(
            tmp_path / f"{day}", [[2e-4, 1e-4]] * 2, gas=NO2, qa=[76, 75], systematic=None, **start
        )
    grids = [
        chocho_dask.ratio(tmp_path / x, to="no2", resolution=2, bbox=(0, 0, 2, 2))
        for x in ("15", "16")
    ]
    assert chocho_dask.merge_grids(grids)["glyoxal_to_no2_ratio"].item() == pytest.approx(0.05)
    box = shapely.box(0, 0, 2, 2)
    both = chocho_dask.ratio(
        tmp_path, to="no2", no2_min_qa=0.5, regions=box, output=tmp_path / "out"
    )
    assert both["ratio"].item() == pytest.approx(4 / 30)
    assert both["no2_column"].item() == pytest.approx(1.5e-4 * 6.02214e19, rel=1e-5)
    assert "over NO₂" in (tmp_path / "out" / "series.html").read_text("utf-8")
    with pytest.raises(ChochoError, match="--hcho-min-qa needs --to hcho"):
        chocho_dask.ratio(tmp_path, to="no2", hcho_min_qa=0.5)
