"""For every config key, the rules that Snakemake reruns when it changes."""

import functools
import json
import shutil
from pathlib import Path
from unittest import mock

import healpy as hp
import leaky
import mock_spice
import numpy as np
import pytest
import running
import scipy.sparse
from running import FLIGHT, ROOT, SMALL, Folder, build, planned, sections

from modemix.config import parse_config
from modemix.config.load import overlay
from modemix.files.masks import box_mask
from modemix.files.spectra import write_spectra
from modemix.observe.timestream.flight import Flight, FlightScan
from modemix.observe.timestream.pointing_file import write_pointing
from modemix.sky.theory import lcdm
from modemix.stages.export import export
from modemix.stages.prepare import checked_run

pytestmark = pytest.mark.xdist_group("reruns")

NOTHING = ""
# With the "flight" base, which makes every product.
DATA = "bandpowers report"
MATRICES = f"matrix validate {DATA}"
SKIES = "synfast reobserve spectra average"
COLUMNS = f"{SKIES} {MATRICES}"
TESTS = f"{SKIES} validate report"
OBSERVATION = f"weigh simulate_data {COLUMNS}"
SCAN = f"cover {OBSERVATION}"
# With the others, which make one matrix.
ANALYSIS = "spectra average matrix report"
AGAIN = f"weigh synfast reobserve {ANALYSIS}"
CHECKED = f"check {AGAIN}"

# These changes leave some finished draws unused, and need no new ones.
DROP_WORK = ("Config.realizations", "Config.validation", "Interp.band_centers")

BOX = {"ra": [20, 78], "dec": [-55, -15]}
LEAN = SMALL | {"results": "results", "observer": "identity", "realizations": 1, "bins": [2, 48]}
UNCHECKED = LEAN | {"check_observer": False}
COMMAND = "{python} pipeline.py {manifest}"
SPLITS = [f"split{index}.fits" for index in range(5)]
BASES = {
    "flight": SMALL
    | {
        "results": "results",
        "bins": {"start": 2, "width": 10, "count": 3},
        "matrices": ["binned", "interp", "function"],
        "interp": {"exact_below": 4},
        "validation": {"test": {"skies": 2, "spectrum": "lcdm"}},
        "fiducial": {"path": "theory.txt"},
        "data": {"simulate": {"noise": 1}},
    },
    "kept": LEAN | {"keep_maps": True, "mask": {"temperature": BOX, "polarization": "mask.fits"}},
    "beam": LEAN | {"receivers": [{"name": "a", "beam": "beams.txt"}]},
    "spice": LEAN | {"estimator": {"kind": "spice", "path": "./spice", "theta_max": 40}},
    "python": LEAN | {"observer": {"kind": "python", "function": "pipeline.py:reobserve"}},
    "command": UNCHECKED | {"observer": {"kind": "command", "command": COMMAND}},
    "maps": LEAN | {"observer": {"kind": "maps", "template": "one/{receiver}/{sky}.fits"}},
    "matrix": UNCHECKED | {"observer": {"kind": "matrix", "path": "one.npz"}},
    "splits": LEAN | {"data": {"splits": {"150": SPLITS[:4]}, "template": {"map": SPLITS[0]}}},
}


def flight(**change):
    return {"observer": {"flight": change}}


def receiver(**change):
    return {"receivers": [SMALL["receivers"][0] | change]}


def beam(**change):
    return receiver(fwhm=0, beam={"path": "beams.txt"} | change)


def template(**change):
    return {"data": {"template": change}}


# By "Section.key": the base, a change to it, and the rules that must run.
ROWS = {
    "Config.results": ("flight", {"results": "elsewhere"}, SCAN),
    "Config.seed": ("flight", {"seed": 2}, OBSERVATION),
    "Config.nside": ("flight", {"nside": 32, **flight(sweeps=400)}, SCAN),
    "Config.lmax": ("flight", {"lmax": 46}, COLUMNS),
    "Config.frame": ("kept", {"frame": "galactic"}, f"weigh {ANALYSIS}"),
    "Config.mask": ("flight", {"mask": BOX}, OBSERVATION),
    "Config.bins": ("flight", {"bins": [2, 12, 30]}, COLUMNS),
    "Config.bin_weights": ("flight", {"bin_weights": "dl"}, MATRICES),
    "Config.buffer": ("flight", {"buffer": 10}, COLUMNS),
    "Config.fiducial": ("flight", {"fiducial": "dust"}, COLUMNS),
    "Config.matrices": ("flight", {"matrices": ["binned", "full"]}, COLUMNS),
    "Config.realizations": ("flight", {"realizations": 3}, f"average {MATRICES}"),
    "Config.sampling": ("flight", {"sampling": "stratified"}, COLUMNS),
    "Config.control_variate": (
        "flight",
        {"control_variate": True},
        f"mask_alone average {MATRICES}",
    ),
    "Config.cross_inputs": ("flight", {"cross_inputs": "geometric_mean"}, MATRICES),
    "Config.interp": ("kept", {"interp": {"exact_below": 5}}, NOTHING),
    "Config.receivers": ("kept", {"receivers": [*SMALL["receivers"], {"name": "b"}]}, AGAIN),
    "Config.pixel_window": ("flight", {"pixel_window": False}, OBSERVATION),
    "Config.observer": ("kept", {"observer": {"flight": FLIGHT}}, f"cover {AGAIN}"),
    "Config.check_observer": ("python", {"check_observer": False}, NOTHING),
    "Config.estimator": ("flight", {"estimator": "anafast"}, MATRICES),
    "Config.jobs": ("flight", {"jobs": {}}, NOTHING),
    "Config.keep_maps": ("flight", {"keep_maps": True}, NOTHING),
    "Config.validation": ("flight", {"validation": {}}, "report"),
    "Config.data": ("flight", {"data": None}, "report"),
    "Box.ra": ("kept", {"mask": {"temperature": {"ra": [18, 80]}}}, f"weigh {ANALYSIS}"),
    "Box.dec": ("kept", {"mask": {"temperature": {"dec": [-58, -15]}}}, f"weigh {ANALYSIS}"),
    "TwoMasks.temperature": ("kept", {"mask": {"temperature": "full_sky"}}, f"weigh {ANALYSIS}"),
    "TwoMasks.polarization": ("kept", {"mask": {"polarization": BOX}}, f"weigh {ANALYSIS}"),
    "EvenBins.start": ("flight", {"bins": {"start": 3}}, COLUMNS),
    "EvenBins.width": ("flight", {"bins": {"width": 9}}, COLUMNS),
    "EvenBins.count": ("flight", {"bins": {"count": 4}}, COLUMNS),
    "TheoryFile.path": ("flight", {"fiducial": {"path": "copy.txt"}}, NOTHING),
    "TheoryFile.columns": (
        "flight",
        {"fiducial": {"columns": ["ell", "TT", "BB", "EE", "skip", "EB", "TB"]}},
        COLUMNS,
    ),
    "TheoryFile.quantity": ("flight", {"fiducial": {"quantity": "dl"}}, COLUMNS),
    "TheoryFile.units": ("flight", {"fiducial": {"units": "mK2"}}, COLUMNS),
    "TestSkies.skies": ("flight", {"validation": {"test": {"skies": 3}}}, TESTS),
    "TestSkies.spectrum": ("flight", {"validation": {"test": {"spectrum": "dust"}}}, TESTS),
    "Interp.nodes": ("flight", {"interp": {"nodes": [5, 11]}}, COLUMNS),
    "Interp.band_centers": ("flight", {"interp": {"band_centers": False}}, f"average {MATRICES}"),
    "Interp.exact_below": ("flight", {"interp": {"exact_below": 9}}, COLUMNS),
    "Interp.method": ("flight", {"interp": {"method": "fourier"}}, MATRICES),
    "Receiver.name": ("flight", receiver(name="b"), SCAN),
    "Receiver.band": ("kept", receiver(band=95), f"weigh {ANALYSIS}"),
    "Receiver.fwhm": ("flight", receiver(fwhm=30), OBSERVATION),
    "Receiver.beam": ("flight", receiver(fwhm=0, beam="beam.txt"), OBSERVATION),
    "Receiver.weight": ("kept", receiver(weight=2), f"weigh {ANALYSIS}"),
    "FlightSettings.ra": ("flight", flight(ra=[16, 82]), SCAN),
    "FlightSettings.dec": ("flight", flight(dec=[-56, -14]), SCAN),
    "FlightSettings.margin": ("flight", flight(margin=5), SCAN),
    "FlightSettings.latitude": ("flight", flight(latitude=-75), SCAN),
    "FlightSettings.days": ("flight", flight(days=10), SCAN),
    "FlightSettings.sweeps": ("flight", flight(sweeps=210), SCAN),
    "FlightSettings.detectors": ("flight", flight(detectors=10), SCAN),
    "FlightSettings.field_of_view": ("flight", flight(field_of_view=8), SCAN),
    "FlightSettings.sample_rate": ("flight", flight(sample_rate=5), SCAN),
    "FlightSettings.flagged": ("flight", flight(flagged=0), SCAN),
    "FlightSettings.flag_pairs": ("flight", flight(flag_pairs=True), SCAN),
    "TimestreamKind.thin": ("flight", {"observer": {"thin": 2}}, f"simulate_data {COLUMNS}"),
    "TimestreamKind.splits": ("flight", {"observer": {"splits": True}}, f"simulate_data {COLUMNS}"),
    "NamedSplits.splits": (
        "python",
        {"observer": {"function": f"{leaky.__file__}:by_split", "splits": 2}},
        f"check synfast reobserve {ANALYSIS}",
    ),
    "TimestreamKind.kind": (
        "flight",
        {"observer": {"kind": "timestream", "flight": FLIGHT}},
        NOTHING,
    ),
    "TimestreamKind.order": ("flight", {"observer": {"order": 3}}, OBSERVATION),
    "TimestreamKind.abscissa": ("flight", {"observer": {"abscissa": "time"}}, OBSERVATION),
    "TimestreamKind.rcond": ("flight", {"observer": {"rcond": 1e-2}}, OBSERVATION),
    "TimestreamKind.flight": ("flight", {"observer": {"flight": {}}}, SCAN),
    "TimestreamKind.pointing": (
        "kept",
        {"observer": {"pointing": "scan.h5"}},
        f"cover {AGAIN}",
    ),
    "IdentityKind.kind": ("python", {"observer": "identity"}, AGAIN),
    "UsersCode.depends": ("python", {"observer": {"depends": ["beam.txt"]}}, CHECKED),
    "UsersCode.version": ("python", {"observer": {"version": "2"}}, CHECKED),
    "PythonKind.kind": ("kept", {"observer": BASES["python"]["observer"]}, CHECKED),
    "PythonKind.function": (
        "python",
        {"observer": {"function": "pipeline.py:reobserve_file"}},
        CHECKED,
    ),
    "CommandKind.kind": ("kept", {"observer": BASES["command"]["observer"]}, CHECKED),
    "CommandKind.command": ("command", {"observer": {"command": f"{COMMAND} -v"}}, AGAIN),
    "MapsKind.kind": ("maps", {"observer": "identity"}, AGAIN),
    "MapsKind.template": (
        "maps",
        {"observer": {"template": "two/{receiver}/{sky}.fits"}},
        NOTHING,
    ),
    "MatrixKind.kind": ("kept", {"observer": BASES["matrix"]["observer"]}, CHECKED),
    "MatrixKind.path": ("matrix", {"observer": {"path": "two.npz"}}, AGAIN),
    "MatrixKind.ordering": ("matrix", {"observer": {"ordering": "ring"}}, AGAIN),
    "WindowSettings.sigma": ("flight", {"estimator": {"sigma": 20}}, MATRICES),
    "WindowSettings.theta_max": ("flight", {"estimator": {"theta_max": 30}}, MATRICES),
    "WindowSettings.decouple": ("flight", {"estimator": {"decouple": False}}, MATRICES),
    "WindowSettings.nlmax": ("flight", {"estimator": {"nlmax": 40}}, MATRICES),
    "WindowSettings.beam": ("flight", {"estimator": {"beam": "beam.txt"}}, MATRICES),
    "WindowSettings.pixelfile": ("flight", {"estimator": {"pixelfile": True}}, MATRICES),
    "WindowSettings.subav": ("kept", {"estimator": {"subav": True}}, ANALYSIS),
    "WindowSettings.subdipole": ("kept", {"estimator": {"subdipole": True}}, ANALYSIS),
    "SpiceKind.timeout": ("spice", {"estimator": {"timeout": 60}}, NOTHING),
    "MapReading.column": ("splits", {"data": {"column": [1, 3, 2]}}, DATA),
    "MapReading.ordering": ("splits", template(ordering="nested"), f"leakage {DATA}"),
    "MapReading.convention": ("command", {"observer": {"convention": "iau"}}, AGAIN),
    "MapReading.units": ("splits", {"data": {"units": "mK"}}, DATA),
    "MapFile.path": ("kept", {"mask": {"polarization": {"path": "mask.fits"}}}, NOTHING),
    "BeamFile.path": ("beam", beam(), NOTHING),
    "BeamFile.column": ("beam", beam(column=3), AGAIN),
    "BeamFile.polarization_column": ("beam", beam(polarization_column=2), AGAIN),
    "BeamFile.quantity": ("beam", beam(quantity="bl2"), AGAIN),
    "PolSpiceKind.kind": ("spice", {"estimator": {"kind": "polspice"}}, ANALYSIS),
    "PolSpiceKind.window": ("flight", {"estimator": {"window": "cosine"}}, MATRICES),
    "SpiceKind.kind": ("kept", {"estimator": BASES["spice"]["estimator"]}, ANALYSIS),
    "SpiceKind.path": ("spice", {"estimator": {"path": "./spice-copy"}}, NOTHING),
    "SpiceKind.window": ("spice", {"estimator": {"window": "gaussian"}}, ANALYSIS),
    "SpiceKind.sigma": ("spice", {"estimator": {"sigma": 30}}, ANALYSIS),
    "AnafastKind.kind": ("kept", {"estimator": {"kind": "anafast"}}, "matrix report"),
    "Jobs.columns": ("flight", {"jobs": {"columns": 1}}, NOTHING),
    "Jobs.realizations": ("flight", {"jobs": {"realizations": 1}}, NOTHING),
    "Jobs.modes": ("flight", {"jobs": {"modes": 1}}, NOTHING),
    "Jobs.receivers": ("flight", {"jobs": {"receivers": "all"}}, NOTHING),
    "Jobs.threads": ("flight", {"jobs": {"threads": 2}}, NOTHING),
    "Data.splits": ("splits", {"data": {"splits": {"150": SPLITS}}}, DATA),
    "Data.template": ("splits", {"data": {"template": None}}, DATA),
    "Data.simulate": ("flight", {"data": {"simulate": {}}}, f"simulate_data {DATA}"),
    "Template.map": ("splits", template(map=SPLITS[1]), f"leakage {DATA}"),
    "Template.fwhm": ("splits", template(fwhm=5), f"leakage {DATA}"),
    "SimulatedData.sky": (
        "flight",
        {"data": {"simulate": {"sky": "dust"}}},
        f"simulate_data {DATA}",
    ),
    "SimulatedData.split_signal": (
        "flight",
        {"data": {"simulate": {"split_signal": True}}},
        f"simulate_data {COLUMNS}",
    ),
    "SimulatedData.noise": (
        "flight",
        {"data": {"simulate": {"noise": 2}}},
        f"simulate_data {DATA}",
    ),
    "SimulatedData.subtract_leakage": (
        "flight",
        {"data": {"simulate": {"subtract_leakage": False}}},
        DATA,
    ),
}


def write_inputs():
    shutil.copy(ROOT / "examples/observers/ring_filter.py", "pipeline.py")
    shutil.copy(mock_spice.install("."), "spice-copy")
    for name in ("theory.txt", "copy.txt"):
        write_spectra(name, np.arange(100), lcdm()[:, :100])
    np.savetxt("beam.txt", np.column_stack([np.arange(100), hp.gauss_beam(0.01, 99)]))
    beams = [np.arange(100), hp.gauss_beam(0.01, 99), hp.gauss_beam(0.02, 99)]
    np.savetxt("beams.txt", np.column_stack(beams), header="ell T P")
    hp.write_map("mask.fits", box_mask(16, (18, 80), (-55, -15)), dtype=np.float32, coord="C")
    for index, name in enumerate(SPLITS):
        hp.write_map(name, np.random.default_rng(index).normal(size=(3, 3072)), dtype=np.float32)
    for name, gain in (("one", 1.0), ("two", 2.0)):
        scipy.sparse.save_npz(name, gain * scipy.sparse.identity(3 * 3072, format="csr"))
    scan = FlightScan(Flight(**FLIGHT), "a")
    write_pointing("scan.h5", map(scan.block, range(len(scan))))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The folder of a base's finished run, without the maps that Snakemake would have deleted."""

    @functools.cache
    def make(base):
        folder = Folder(tmp_path_factory.mktemp(base), BASES[base]).path
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            write_inputs()
            if base == "maps":
                export(checked_run(parse_config(BASES[base]), returned_maps=False).plan)
                for name in ("one", "two"):
                    shutil.copytree("results/export", name)
            run = build(Path(), BASES[base])
            (run.results / "figures").mkdir()
            run.report.output().touch()
            for temporary in ("maps", "skies"):
                shutil.rmtree(run.work / temporary, ignore_errors=True)
        return folder

    return make


def dry_run(folder, settings, *options):
    (folder / "changed.yaml").write_text(json.dumps(settings))
    return running.dry_run(folder, "changed.yaml", *options)


def rules(printed):
    return {rule for rule in planned(printed) if rule != "all" and not rule.startswith("stamp")}


def test_every_key_has_a_row():
    own = ((one, set(one.__annotations__) & set(one.model_fields)) for one in sections())
    keys = {f"{one.__name__}.{key}" for one, keys in own for key in keys}
    keys -= {"ObserverKind.kind", "EstimatorKind.kind"}
    assert keys | {"FlightSettings.ra", "FlightSettings.dec"} == set(ROWS)


@pytest.mark.parametrize("key", ROWS)
def test_a_key_reruns_what_depends_on_it(finished, key):
    base, change, expected = ROWS[key]
    printed = dry_run(finished(base), overlay(BASES[base], change))
    assert rules(printed) == set(expected.split())
    if "reobserve" not in expected and key not in DROP_WORK:
        assert "DISCARDS" not in printed
    if expected in (OBSERVATION, SCAN) and key != "Config.results":
        assert "DISCARDS FINISHED RE-OBSERVATION" in printed


@pytest.mark.parametrize(
    ("base", "name", "expected"),
    [
        ("python", "pipeline.py", CHECKED),
        ("command", "pipeline.py", AGAIN),
        ("flight", "theory.txt", COLUMNS),
    ],
)
def test_the_content_of_a_file_counts_and_its_date_does_not(finished, base, name, expected):
    path = finished(base) / name
    text = path.read_text()
    path.write_text(text + "# changed\n")
    changed = dry_run(path.parent, BASES[base])
    path.write_text(text)
    assert rules(changed) == set(expected.split())
    assert rules(dry_run(path.parent, BASES[base])) == set()


def test_a_new_version_of_an_algorithm_reruns_its_stage(finished):
    folder = finished("flight")
    with mock.patch("modemix.stages.reobserve.ReobserveStage.version", 0):
        assert rules(dry_run(folder, BASES["flight"])) == set(OBSERVATION.split())


def test_a_moved_folder_and_other_resources_rerun_nothing(finished, tmp_path):
    moved = Path(shutil.copytree(finished("flight"), tmp_path / "moved", symlinks=True))
    (moved / "results").rename(moved / "renamed")
    settings = BASES["flight"] | {"results": "renamed"}
    assert rules(dry_run(moved, settings, "--set-resources", "reobserve:mem_mb=9")) == set()
