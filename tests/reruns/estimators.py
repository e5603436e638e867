"""Keys of masks and estimators, as "Section.key": a base, a change, and what reruns."""

from reruns.bases import ANALYSIS, BASES, BOX, MATRICES, NOTHING

BASES["master"] = BASES["kept"] | {
    "mask": {"ra": [18, 80], "apodize": 10, "hits": "mask.fits"},
    "estimator": {"kind": "master"},
}
BASES["pure"] = BASES["master"] | {"estimator": {"kind": "master", "purify_b": True, "margin": 9}}
WEIGHTS = f"weigh {ANALYSIS}"

ROWS = {
    "Box.ra": ("kept", {"mask": {"temperature": {"ra": [18, 80]}}}, WEIGHTS),
    "Box.dec": ("kept", {"mask": {"temperature": {"dec": [-58, -15]}}}, WEIGHTS),
    "TwoMasks.temperature": ("kept", {"mask": {"temperature": "full_sky"}}, WEIGHTS),
    "TwoMasks.polarization": ("kept", {"mask": {"polarization": BOX}}, WEIGHTS),
    "WindowSettings.sigma": ("flight", {"estimator": {"sigma": 20}}, MATRICES),
    "WindowSettings.theta_max": ("flight", {"estimator": {"theta_max": 30}}, MATRICES),
    "WindowSettings.decouple": ("flight", {"estimator": {"decouple": False}}, MATRICES),
    "WindowSettings.nlmax": ("flight", {"estimator": {"nlmax": 40}}, MATRICES),
    "WindowSettings.beam": ("flight", {"estimator": {"beam": "beam.txt"}}, MATRICES),
    "WindowSettings.pixelfile": ("flight", {"estimator": {"pixelfile": True}}, MATRICES),
    "WindowSettings.subav": ("kept", {"estimator": {"subav": True}}, ANALYSIS),
    "WindowSettings.subdipole": ("kept", {"estimator": {"subdipole": True}}, ANALYSIS),
    "SpiceKind.timeout": ("spice", {"estimator": {"timeout": 60}}, NOTHING),
    "MapFile.path": ("kept", {"mask": {"polarization": {"path": "mask.fits"}}}, NOTHING),
    "PolSpiceKind.kind": ("spice", {"estimator": {"kind": "polspice"}}, ANALYSIS),
    "PolSpiceKind.window": ("flight", {"estimator": {"window": "cosine"}}, MATRICES),
    "SpiceKind.kind": ("kept", {"estimator": BASES["spice"]["estimator"]}, ANALYSIS),
    "SpiceKind.path": ("spice", {"estimator": {"path": "./spice-copy"}}, NOTHING),
    "SpiceKind.window": ("spice", {"estimator": {"window": "gaussian"}}, ANALYSIS),
    "SpiceKind.sigma": ("spice", {"estimator": {"sigma": 30}}, ANALYSIS),
    "AnafastKind.kind": ("kept", {"estimator": {"kind": "anafast"}}, "matrix report"),
    "Shaping.apodize": ("master", {"mask": {"apodize": 12}}, WEIGHTS),
    "Shaping.taper": ("master", {"mask": {"taper": "C2"}}, WEIGHTS),
    "Shaping.hits": ("master", {"mask": {"hits": None}}, WEIGHTS),
    "Shaping.smooth_hits": ("master", {"mask": {"smooth_hits": 10}}, WEIGHTS),
    "MasterKind.kind": ("kept", {"estimator": {"kind": "master"}}, "matrix report"),
    "MasterKind.purify_b": ("master", {"estimator": {"purify_b": True}}, WEIGHTS),
    "MasterKind.purify_e": ("pure", {"estimator": {"purify_e": True}}, ANALYSIS),
    "MasterKind.iterations": ("master", {"estimator": {"iterations": 3}}, ANALYSIS),
    "MasterKind.nlmax": ("master", {"estimator": {"nlmax": 47}}, "matrix report"),
    "MasterKind.lmax_mask": ("pure", {"estimator": {"lmax_mask": 40}}, ANALYSIS),
    "MasterKind.iterations_mask": (
        "master",
        {"estimator": {"iterations_mask": 0}},
        "matrix report",
    ),
    "MasterKind.margin": ("pure", {"estimator": {"margin": 0}}, WEIGHTS),
}
