"""Keys of the other sections, as "Section.key": a base, a change, and what reruns."""

import leaky
from reruns.bases import (
    AGAIN,
    ANALYSIS,
    BASES,
    BOX,
    CHECKED,
    COLUMNS,
    COMMAND,
    DATA,
    MATRICES,
    NOTHING,
    OBSERVATION,
    SCAN,
    SPLITS,
    TESTS,
    beam,
    receiver,
    template,
)
from running import FLIGHT, ROOT, SMALL

CORRECTED = "reference_spectra reference matrix report"
BASES["weighted"] = BASES["kept"] | receiver(weight_map="hits.fits")
BASES["precise"] = SMALL | {"results": "results", "observer": "identity", "precision": 0.5}
del BASES["precise"]["realizations"]
BANDPASSES = ROOT / "tests/data/bandpasses"


def bandpass(**change):
    return receiver(bandpass={"path": str(BANDPASSES / "model.fits")} | change)


BASES["split"] = BASES["splits"] | {
    "observer": {"kind": "python", "function": f"{leaky.__file__}:by_split", "splits": 4},
    "data": {"splits": {"150": SPLITS[:4]}, "split_skies": 16},
}
BASES["bandpass"] = BASES["splits"] | bandpass()
JUDGED = "refine average matrix report"
ROWS = {
    "Config.precision": ("precise", {"precision": 0.4}, JUDGED),
    "Precision.sigma": ("precise", {"precision": {"sigma": 0.5}}, NOTHING),
    "Precision.noise": ("precise", {"precision": {"sigma": 0.5, "noise": 1}}, JUDGED),
    "Config.max_maps": ("precise", {"max_maps": 500}, JUDGED),
    "Config.chosen": (
        "precise",
        {
            "chosen": [
                "realizations",
                "sampling",
                "interp.nodes",
                "interp.band_centers",
                "interp.exact_below",
            ]
        },
        JUDGED,
    ),
    "Config.results": ("flight", {"results": "elsewhere"}, SCAN),
    "Config.seed": ("flight", {"seed": 2}, OBSERVATION),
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
    "Config.aliasing": ("flight", {"aliasing": True}, f"simulate_data {COLUMNS}"),
    "Config.observer": ("kept", {"observer": {"flight": FLIGHT}}, f"cover {AGAIN}"),
    "Config.check_observer": ("python", {"check_observer": False}, NOTHING),
    "Config.estimator": ("flight", {"estimator": "anafast"}, MATRICES),
    "Config.jobs": ("flight", {"jobs": {}}, NOTHING),
    "Config.keep_maps": ("flight", {"keep_maps": True}, NOTHING),
    "Config.validation": ("flight", {"validation": {}}, "report"),
    "Config.data": ("flight", {"data": None}, "report"),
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
    "Passband.frequency": ("flight", receiver(frequency=148), DATA),
    "Passband.bandpass": ("flight", bandpass(), DATA),
    "BandpassFile.path": ("bandpass", bandpass(path=str(BANDPASSES / "150.txt")), DATA),
    "BandpassFile.units": ("bandpass", bandpass(units="1/cm"), NOTHING),
    "BandpassFile.response": ("bandpass", bandpass(response="rj"), DATA),
    "BandpassFile.column": ("bandpass", bandpass(column=3), DATA),
    "BandpassFile.extension": ("bandpass", bandpass(extension="bandpass_f143"), DATA),
    "Receiver.weight": ("kept", receiver(weight=2), f"weigh {ANALYSIS}"),
    "NamedSplits.splits": (
        "python",
        {"observer": {"function": f"{leaky.__file__}:by_split", "splits": 2}},
        f"check synfast reobserve {ANALYSIS}",
    ),
    "IdentityKind.kind": ("python", {"observer": "identity"}, AGAIN),
    "UsersCode.depends": ("python", {"observer": {"depends": ["beam.txt"]}}, CHECKED),
    "UsersCode.region": (
        "python",
        {"observer": {"region": {"ra": [0, 360], "dec": [-80, 0]}}},
        CHECKED,
    ),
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
    "MapReading.column": ("splits", {"data": {"column": [1, 3, 2]}}, DATA),
    "MapReading.ordering": ("splits", template(ordering="nested"), f"leakage {DATA}"),
    "MapReading.convention": ("command", {"observer": {"convention": "iau"}}, AGAIN),
    "MapReading.units": ("splits", {"data": {"units": "mK"}}, DATA),
    "MapReading.frame": ("splits", template(frame="galactic"), f"leakage {DATA}"),
    "BeamFile.normalize": ("beam", beam(normalize=True), AGAIN),
    "BeamFile.path": ("beam", beam(), NOTHING),
    "BeamFile.column": ("beam", beam(column=3), AGAIN),
    "BeamFile.polarization_column": ("beam", beam(polarization_column=2), AGAIN),
    "BeamFile.quantity": ("beam", beam(quantity="bl2"), AGAIN),
    "Jobs.columns": ("flight", {"jobs": {"columns": 1}}, NOTHING),
    "Jobs.realizations": ("flight", {"jobs": {"realizations": 1}}, NOTHING),
    "Jobs.modes": ("flight", {"jobs": {"modes": 1}}, NOTHING),
    "Jobs.receivers": ("flight", {"jobs": {"receivers": "all"}}, NOTHING),
    "Jobs.memory": ("flight", {"jobs": {"columns": 50, "memory": 2}}, NOTHING),
    "Jobs.threads": ("flight", {"jobs": {"threads": 2}}, NOTHING),
    "Data.splits": ("splits", {"data": {"splits": {"150": SPLITS}}}, DATA),
    "Data.template": ("splits", {"data": {"template": None}}, DATA),
    "DataSky.simulate": ("flight", {"data": {"simulate": {}}}, f"simulate_data {DATA}"),
    "Template.map": ("splits", template(map=SPLITS[1]), f"leakage {DATA}"),
    "Template.fwhm": ("splits", template(fwhm=5), f"leakage {DATA}"),
    "Config.reference": (
        "python",
        {"reference": {"observer": "identity"}},
        f"reference_maps {CORRECTED}",
    ),
    "Reference.observer": (
        "reference",
        {"reference": {"observer": {"version": "2"}}},
        f"reference_check reference_maps {CORRECTED}",
    ),
    "Reference.realizations": (
        "reference",
        {"reference": {"realizations": 4}},
        f"reference_maps {CORRECTED}",
    ),
    "Reference.spectrum": (
        "reference",
        {"reference": {"spectrum": "dust"}},
        f"reference_maps {CORRECTED}",
    ),
    "Reference.input": ("pairs", {"reference": {"input": "a/{mode}{index}.fits"}}, NOTHING),
    "Reference.output": ("pairs", {"reference": {"output": "b/{mode}{index}.fits"}}, NOTHING),
    "Reference.first": ("pairs", {"reference": {"first": 1}}, CORRECTED),
    "Reference.empty": ("pairs", {"reference": {"empty": "split4.fits"}}, CORRECTED),
    "Reference.splits": (
        "pairs",
        {"reference": {"splits": ["a", "b"], "output": "{split}/{mode}{index}.fits"}},
        CORRECTED,
    ),
    "Affine.subtract_empty": ("python", {"observer": {"subtract_empty": True}}, CHECKED),
    "Receiver.weight_map": ("kept", receiver(weight_map="hits.fits"), f"weigh {ANALYSIS}"),
    **{
        f"WeightFile.{key}": (
            "weighted",
            receiver(weight_map={"path": "hits.fits", key: value}),
            rules,
        )
        for key, value, rules in (
            ("path", "more_hits.fits", NOTHING),
            ("quantity", "cov", f"weigh {ANALYSIS}"),
            ("ordering", "ring", f"weigh {ANALYSIS}"),
            ("convention", "iau", f"weigh {ANALYSIS}"),
            ("column", 1, f"weigh {ANALYSIS}"),
            ("units", "K", f"weigh {ANALYSIS}"),
            ("frame", "equatorial", f"weigh {ANALYSIS}"),
        )
    },
    "Receiver.observer": ("python", receiver(observer="identity"), f"weigh {ANALYSIS}"),
    "Receiver.reobserve_data": ("splits", receiver(reobserve_data=True), DATA),
    "Receiver.instrument": ("splits", receiver(instrument="mine"), NOTHING),
    "Receiver.band_limit": ("python", receiver(band_limit=47), AGAIN),
    "Config.both_orders": ("splits", {"both_orders": True}, NOTHING),
    "Data.split_skies": ("split", {"data": {"split_skies": 17}}, f"split_skies {DATA}"),
    "Data.spectra": ("splits", {"data": {"spectra": ["BB"]}}, DATA),
    "DataSky.dust": ("splits", {"data": {"dust": 1}}, DATA),
    "DataSky.synchrotron": ("splits", {"data": {"synchrotron": 1}}, DATA),
    **{
        f"SynchrotronSettings.{key}": ("splits", {"data": {"synchrotron": {key: value}}}, DATA)
        for key, value in {"amplitude": 1, "slope": -1, "ee_ratio": 1, "beta": -3}.items()
    },
    "SimulatedData.synchrotron": (
        "flight",
        {"data": {"simulate": {"synchrotron": 1}}},
        f"simulate_data {DATA}",
    ),
    "Data.noise_simulations": (
        "splits",
        {"data": {"noise_simulations": {"150": [SPLITS[1:]]}}},
        DATA,
    ),
    "Data.null_tests": ("splits", {"data": {"null_tests": {"day": [0, 2]}}}, DATA),
    **{
        f"DustSettings.{key}": ("splits", {"data": {"dust": {key: 1.1}}}, DATA)
        for key in ("amplitude", "slope", "ee_ratio", "beta", "temperature")
    },
    "SimulatedData.r": ("flight", {"data": {"simulate": {"r": 0}}}, f"simulate_data {DATA}"),
    "SimulatedData.dust": ("flight", {"data": {"simulate": {"dust": 1}}}, f"simulate_data {DATA}"),
    "SimulatedData.sky": (
        "flight",
        {"data": {"simulate": {"sky": "dust"}}},
        f"simulate_data {DATA}",
    ),
    "SimulatedData.split_signal": (
        "flight",
        {"data": {"simulate": {"split_signal": True}}},
        f"simulate_data split_skies {COLUMNS}",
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
