"""From maps to spectra: one interface, and a module for each kind of estimator."""

from modemix.settings import Kinds

ESTIMATORS = Kinds(
    __name__,
    {
        "polspice": "polspice:PolSpiceKind",
        "spice": "spice:SpiceKind",
        "anafast": "anafast:AnafastKind",
        "master": "master:MasterKind",
    },
)
