"""Finished runs that keys are changed in, and sets of rules that a change can rerun."""

from running import SMALL

NOTHING = ""
# With the "flight" base, which makes every product.
DATA = "bandpowers likelihood report"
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
DROP_WORK += ("Reference.observer", "Reference.spectrum", "Receiver.observer")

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
BASES["reference"] = LEAN | {
    "reference": {"observer": BASES["python"]["observer"], "realizations": 3}
}
PAIRS = {"input": "in/{mode}{index}.fits", "output": "out/{mode}{index}.fits"}
BASES["pairs"] = UNCHECKED | {"reference": PAIRS | {"realizations": 3}}


def flight(**change):
    return {"observer": {"flight": change}}


def receiver(**change):
    return {"receivers": [SMALL["receivers"][0] | change]}


def beam(**change):
    return receiver(fwhm=0, beam={"path": "beams.txt"} | change)


def template(**change):
    return {"data": {"template": change}}
