"""Keys of masks and estimators, as "Section.key": a base, a change, and what reruns."""

from reruns.bases import ANALYSIS, BASES, BOX, MATRICES, NOTHING

ROWS = {
    "Box.ra": ("kept", {"mask": {"temperature": {"ra": [18, 80]}}}, f"weigh {ANALYSIS}"),
    "Box.dec": ("kept", {"mask": {"temperature": {"dec": [-58, -15]}}}, f"weigh {ANALYSIS}"),
    "TwoMasks.temperature": ("kept", {"mask": {"temperature": "full_sky"}}, f"weigh {ANALYSIS}"),
    "TwoMasks.polarization": ("kept", {"mask": {"polarization": BOX}}, f"weigh {ANALYSIS}"),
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
}
