"""A survey that follows a schedule, against TOAST's own files and scans."""

import contextlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.table import QTable
from astropy.utils import iers
from hypothesis import given, settings
from hypothesis import strategies as st
from running import ROOT, SMALL
from scipy.spatial.transform import Rotation

from modemix import InputError
from modemix.config import parse_config
from modemix.files.notes import collected
from modemix.files.tables.focal_planes import read_focal_plane
from modemix.files.tables.schedules import read_schedule
from modemix.grids import Healpix
from modemix.observe.interface import Part
from modemix.observe.timestream.observer import measure_coverage
from modemix.observe.timestream.scans.ground import GroundScan
from modemix.observe.timestream.scans.survey import GroundSurvey, Observation
from modemix.observe.timestream.scans.thinning import select
from modemix.stages.prepare import checked_run

EXAMPLE = ROOT / "examples/schedule.txt"
START = datetime(2035, 3, 1, 23, 40, tzinfo=UTC)
#: Minutes from the start, to the stop; the rotation, the azimuths and the elevation.
SCANS = [(0, 30, 30, 100, 140, 50), (35, 61, -75, 345, 20, 40.5), (200, 233, 180, 215, 250, 62)]
SITE = "Atacama|SAT|-22.958|-67.786|5200.0"
#: ξ, η and γ in degrees, and the weight. The second detector has no partner.
PLANE = np.array([[9, 4, 20, 1], [-3, 12, 65, 2], [9, 4, 110, 1.5]])
SLOW = {"scan_speed": 0.1, "sample_rate": 0.1, "plate_frequency": 0.009}


def times(scan):
    return [START + timedelta(minutes=minutes) for minutes in scan[:2]]


def text_of(separator="|", extra=0):
    """With 13 `extra` fields it is verbose, and with 12 as it was before the last was added."""
    lines = ["# Site", SITE, "# Start | Stop"]
    for scan in SCANS:
        cells = [f"{one:%Y-%m-%d %H:%M:%S}" for one in times(scan)] + ["64388.5"] * 2 * bool(extra)
        cells += [scan[2], "field", *scan[3:], *["R", *[1.5] * (extra - 3)] * bool(extra), 0, 0]
        lines.append("|".join(map(str, cells)))
    return "\n".join(lines).replace("|", separator) + "\n"


def saved(folder, text, name="scans.txt", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return str(folder / name)


def assert_has_the_scans(path, count=3):
    found, expected = read_schedule(path), np.array(SCANS[:count], dtype=float)
    expected[:, :2] = START.timestamp() + 60 * expected[:, :2]
    expected[1:2, 4] += 360
    assert (found.latitude, found.longitude) == (-22.958, -67.786)
    columns = found.start, found.stop, found.rotation, found.low, found.high, found.elevation
    np.testing.assert_allclose(np.transpose(columns), expected, rtol=1e-14)


@pytest.fixture(scope="module")
def toasts_schedule():
    module = pytest.importorskip("toast.schedule")
    scans = [
        module.GroundScan("a field", *times(one), *one[2:] * u.deg, index, 0)
        for index, one in enumerate(SCANS)
    ]
    return module.GroundSchedule(
        scans, "Atacama", "SAT", -22.958 * u.deg, -67.786 * u.deg, 5 * u.km
    )


@pytest.mark.parametrize("name", ["scans.txt", "scans.ecsv"])
def test_what_toast_writes_is_read(toasts_schedule, tmp_path, name):
    toasts_schedule.write(str(tmp_path / name))
    assert_has_the_scans(tmp_path / name)
    text = (tmp_path / name).read_text()
    with pytest.raises(InputError, match="cut off"):
        read_schedule(saved(tmp_path, text[:-20]))


@pytest.mark.parametrize("separator", ["|", " "])
@pytest.mark.parametrize("extra", [0, 13])
def test_the_four_text_versions_are_read_as_toast_reads_them(
    toasts_schedule, tmp_path, separator, extra
):
    path, theirs = saved(tmp_path, text_of(separator, extra)), type(toasts_schedule)()
    theirs.read(path)
    found = read_schedule(path)
    assert [one.stop.timestamp() for one in theirs.scans] == found.stop.tolist()
    assert [one.boresight_angle.value for one in theirs.scans] == found.rotation.tolist()
    assert [one.el.value for one in theirs.scans] == found.elevation.tolist()


@given(
    st.sampled_from(["|", " | ", "   ", "\t", ",", ";"]),
    st.sampled_from([0, 12, 13]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_version_separator_case_or_encoding_reads_the_same(
    tmp_path_factory, separator, extra, case, encoding, end
):
    text = case(text_of(separator, extra)).replace("\n", end)
    assert_has_the_scans(saved(tmp_path_factory.getbasetemp(), text, encoding=encoding))


@pytest.mark.parametrize("form", [("|", 0), (" ", 0), (" ", 12), (",", 13)])
def test_a_schedule_cut_anywhere_is_refused_or_gives_its_whole_scans(tmp_path, form):
    text, read = text_of(*form), 0
    for length in range(len(text)):
        with contextlib.suppress(InputError):
            assert_has_the_scans(
                saved(tmp_path, text[:length]), len(text[:length].splitlines()) - 3
            )
            read += 1
    assert 5 <= read <= 9, "only cuts at the end of a line pass"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (SITE, "", "no site stands above"),
        ("-22.958|", "-122.958|", "latitude -122.958"),
        ("# Start", "Pole|SAT|-89.99|-44.65|2843\n#", "line 3 gives a second site"),
        ("2035-03-01", "01/03/2035", "line 4 has the time '01/03/2035"),
        ("2035-03-01", "2035-03-03", "line 4, the scan stops before"),
        ("2035-03-01", "2034-03-01", "line 4, the scan lasts over 7 days"),
        ("|40.5", "|nan", "line 5, an angle is missing"),
        ("|40.5", "|high", "line 5 has 'high'"),
        ("|40.5", "|-3", "line 5, the elevation"),
        ("|40.5", "", "line 5 has 8 fields, where 9"),
        ("|field", "", "line 4 is not a scan"),
    ],
)
def test_a_wrong_schedule_is_refused_by_its_line(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_schedule(saved(tmp_path, text_of().replace(old, new)))


def test_a_stare_is_left_out_and_said_to_be(tmp_path):
    stare = "2035-03-05 00:00:00|2035-03-05 01:00:00|0|cooler|90|90|90|0|0\n"
    with collected() as notes:
        assert_has_the_scans(saved(tmp_path, text_of() + stare))
    assert [one.kind for one in notes] == ["left"]


def plane_text(header="name xi eta gamma weight", scale=1.0):
    rows = (f"det{i} " + " ".join(map(str, row)) for i, row in enumerate(PLANE * [*[scale] * 3, 1]))
    return "\n".join([header, *rows]) + "\n"


def toasts_quaternions():
    return pytest.importorskip("toast.instrument_coords").xieta_to_quat(*np.radians(PLANE.T[:3]))


@pytest.mark.parametrize("form", ["text", "csv", "radians", "ecsv", "quat"])
def test_a_focal_plane_has_toasts_quaternions(tmp_path, form):
    expected, path = toasts_quaternions(), str(tmp_path / "plane.ecsv")
    if form == "quat":
        QTable({"quat": expected, "weight": PLANE[:, 3]}).write(path)
    elif form == "ecsv":
        columns = [*(PLANE.T[:3] * u.deg).to("arcmin"), PLANE[:, 3]]
        QTable(columns, names=["Xi", "Eta", "Gamma", "Weight"]).write(path)
    else:
        text = {
            "text": plane_text(),
            "csv": plane_text().upper().replace(" ", ","),
            "radians": plane_text("# name xi [rad] eta (radians) gamma_rad weight", np.pi / 180),
        }
        path = saved(tmp_path, text[form])
    block = GroundScan(GroundSurvey(focal_plane=path), "r").sweep(0, np.arange(2))
    order = [1, 0, 2]
    assert read_focal_plane(path).pairs.tolist() == [[1, -1], [0, 2]]
    np.testing.assert_allclose(np.abs(np.sum(block.detectors.quats * expected[order], axis=1)), 1)
    np.testing.assert_array_equal(block.detectors.weight, PLANE[order, 3])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (plane_text(scale=np.pi / 180), "may be in radians"),
        (plane_text("name x y angle weight"), "Name the columns"),
        (plane_text("name xi [mm] eta gamma weight"), "xi is in 'mm'"),
        (plane_text(scale=10), "detector 1 is 90° or more"),
        (plane_text()[:-10], "cut off"),
        (plane_text() + "det3 9 4 0 1\n", "each band a table"),
        (plane_text() + "det3 1 1 0 0\n", "detector 4 has no positive weight"),
        (plane_text() + "Total 15 20 195 4.5\n", "line 5 is a Total"),
        ("xi,eta,gamma\n", "no detectors"),
    ],
)
def test_a_wrong_focal_plane_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_focal_plane(saved(tmp_path, text))


@pytest.fixture(scope="module")
def both(toasts_schedule, tmp_path_factory):
    """Our scan, and each of TOAST's observations: times, turnarounds and detectors' rotations."""
    import toast
    import toast.ops

    folder = tmp_path_factory.mktemp("scans")
    toasts_schedule.write(str(folder / "scans.ecsv"))
    table = QTable({"name": ["b", "a", "c"], "quat": toasts_quaternions()[[1, 0, 2]]})
    table["gamma"] = PLANE[[1, 0, 2], 2] * u.deg
    plane = toast.instrument.Focalplane(table, sample_rate=10 * u.Hz)
    site = toast.instrument.GroundSite("Atacama", -22.958 * u.deg, -67.786 * u.deg, 5 * u.km)
    data = toast.Data(toast.Comm())
    simulation = toast.ops.SimGround(
        telescope=toast.instrument.Telescope("SAT", focalplane=plane, site=site),
        schedule=toasts_schedule,
        scan_rate_az=0.8 * u.deg / u.s,
        scan_accel_az=0.5 * u.deg / u.s**2,
    )
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        simulation.apply(data)
    theirs = []
    for one in data.obs:
        boresight = Rotation.from_quat(np.array(one.shared["boresight_radec"].data))
        each = [boresight * Rotation.from_quat(np.array(quat)) for quat in table["quat"]]
        theirs.append((np.array(one.shared["times"].data), one.shared["flags"].data != 0, each))
    files = {"schedule": str(folder / "scans.ecsv"), "focal_plane": saved(folder, plane_text())}
    survey = GroundSurvey(
        **files, scan_speed=0.8, speed_on_sky=True, acceleration=0.5, sample_rate=10, flagged=0
    )
    return GroundScan(survey, "r"), theirs


@pytest.mark.parametrize("index", range(3))
def test_each_detector_points_and_is_turned_as_in_toast(both, index):
    """To 1′, of which aberration is a third. By 2035, precession is 30′."""
    block, (time, turning, each) = both[0].observation(index, np.arange(2)), both[1][index]
    own, inside = START.timestamp() + block.time, slice(1, -2)
    assert own[-1] == pytest.approx(time[-1], abs=0.11)
    assert np.mean((np.interp(time, own, block.flags[0]) > 0.5) != turning) < 0.005
    quats = np.transpose([np.interp(time[inside], own, one) for one in block.boresight.T])
    for quat, expected in zip(block.detectors.quats, each, strict=True):
        error = Rotation.from_quat(quats) * Rotation.from_quat(quat) * expected[inside].inv()
        assert np.degrees(error.magnitude().max()) < 1 / 60


def test_the_hits_are_toasts(both):
    ours, theirs = np.zeros((2, hp.nside2npix(128)))
    coverage = measure_coverage(both[0], 128)
    ours[coverage.pixels] = coverage.normal[:, 0, 0]
    for _, turning, each in both[1]:
        for rotations, weight in zip(each, PLANE[[1, 0, 2], 3], strict=True):
            np.add.at(theirs, hp.vec2pix(128, *rotations[~turning].apply([0, 0, 1]).T), weight)
    hit = theirs > 0
    ours, theirs = (hp.smoothing(one, np.radians(1), iter=0)[hit] for one in (ours, theirs))
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < 0.05 * theirs.mean()


@settings(max_examples=20)
@given(st.floats(0.3, 3), st.floats(0.2, 2), st.floats(0, 40), st.sampled_from([4, 32, 128]))
def test_sweeps_make_up_the_scans_and_stay_within_their_reach(
    tmp_path_factory, speed, rate, width, nside
):
    path = saved(tmp_path_factory.getbasetemp(), text_of())
    survey = GroundSurvey(schedule=path, scan_speed=speed, sample_rate=rate, field_of_view=width)
    scan = GroundScan(survey, "r")
    seconds = [60 * (stop - start) + speed for start, stop, *_ in SCANS]
    lengths = np.bincount(scan.observations, scan.sizes[:, 2])
    np.testing.assert_allclose(lengths, rate * np.array(seconds), atol=2.01)
    assert scan.sizes[:, 2].min() > 0
    assert sum(scan.block(index).flags.size for index in range(len(scan))) == 12 * lengths.sum()
    hit, reach = measure_coverage(scan, nside).pixels, scan.reach(Healpix(nside))
    assert np.isin(hit, reach).all()
    assert nside < 32 or len(reach) < 0.4 * hp.nside2npix(nside)


def test_every_split_has_rising_and_setting_scans():
    scan, schedule = GroundScan(GroundSurvey(schedule=str(EXAMPLE)), "r"), read_schedule(EXAMPLE)
    assert len(set(zip(scan.labels, schedule.low[scan.observations] < 180, strict=True))) == 28


def test_a_thin_sample_computes_only_its_own_pointing(monkeypatch):
    scan, computed = GroundScan(GroundSurvey(schedule=str(EXAMPLE)), "r"), []
    boresight = Observation.boresight

    def counted(self, azimuth, time):
        computed.append(len(time))
        return boresight(self, azimuth, time)

    monkeypatch.setattr(Observation, "boresight", counted)
    sample = select(GroundScan(scan.survey, "r"), Part(thin=200, key=(0,)), "r")
    assert sum(computed) == 0
    measure_coverage(sample, 8)
    assert 0 < sum(computed) < scan.sizes[:, 2].sum() / 100


def test_a_changed_file_is_read_anew(tmp_path):
    survey = GroundSurvey(schedule=saved(tmp_path, text_of()))
    before = GroundScan(survey, "r").samples
    saved(tmp_path, text_of().replace("23:40", "23:50"))
    assert before - GroundScan(replace(survey), "r").samples == 600 * 4 * 12


@pytest.mark.parametrize(
    ("survey", "more", "cause"),
    [
        ({"latitude": -30}, {}, "latitude: schedule is given too"),
        ({"focal_plane": "plane.txt", "detectors": 4}, {}, "focal_plane is given too"),
        ({"focal_plane": "plane.txt"}, {}, "plane.txt: no such file"),
        ({"schedule": "none.txt"}, {}, "no file none.txt"),
        ({"scan_speed": 5, "sample_rate": 0.08}, {}, "under two samples"),
        ({}, {"mask": {"ra": [10, 80], "dec": [30, 70]}}, "schedule.txt: its scans never see 100%"),
        ({}, {"mask": {"ra": [10, 160], "dec": [-55, -15]}}, r"never see [345]\d% of the mask"),
        ({"schedule": "few.txt"}, {"data": {"simulate": {}}}, "one of them misses"),
    ],
)
@pytest.mark.parametrize("thin", [1, pytest.param("auto", marks=pytest.mark.thorough)])
def test_a_schedule_that_cannot_work_is_refused_before_any_job(
    tmp_path, monkeypatch, survey, more, cause, thin
):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "\n".join(EXAMPLE.read_text().splitlines()[:16]), "few.txt")
    observer = {"survey": SLOW | {"schedule": str(EXAMPLE)} | survey, "thin": thin}
    with pytest.raises(InputError, match=cause):
        checked_run(parse_config(SMALL | {"observer": observer} | more))
