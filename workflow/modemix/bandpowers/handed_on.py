"""The part of a large analysis that other codes can take, since they read a dense covariance."""

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.orders import OrderWindows
from modemix.bandpowers.result import Bandpowers, covariance_fields
from modemix.bins import Bins

#: Their covariance is then 130 MB.
MOST_HANDED_ON = 4000
_NARROWER = (("EE", "BB", "EB"), ("BB",), ("EE",), ("TT",))


def handed_on(found: Bandpowers) -> tuple[Bandpowers, str]:
    """All of them if they are few, or else polarization, BB, or its first bins; and a note."""
    layout, bins, asymmetry = Layout(len(found.bands)), len(found.bins), found.asymmetry
    if len(found._slots(found.spectra)) * bins <= MOST_HANDED_ON:
        return found, ""
    polarized, *single = (names for names in _NARROWER if set(names) <= set(found.spectra))
    fits = len(found._slots(polarized)) * bins <= MOST_HANDED_ON
    spectra = polarized if fits or len(polarized) == 1 else single[0]
    slots = found._slots(spectra)
    kept = slice(max(1, MOST_HANDED_ON // len(slots)))

    def cut(total: bool) -> BinBlocks:
        return found._in_blocks(total=total).some(slots, kept)

    names = "cl", "matrix_error", "observed", "windows", "offset", "noise"
    changes = {name: getattr(found, name)[:, :, kept] for name in names}
    edges, alone, total = found.bins.edges[: kept.stop + 1], cut(False), cut(True)
    values, own = (
        (asymmetry.values[..., kept], asymmetry.windows) if asymmetry else (np.empty(0), {})
    )
    windows = {
        pair: OrderWindows(*(a[:, kept] for a in vars(one).values())) for pair, one in own.items()
    }
    part = found._with(
        **changes,
        bins=Bins(edges, found.bins.weighting),
        leaked=np.asarray(found.leaked)[:, kept],
        info=found.info | {"spectra": list(spectra)},
        **covariance_fields(layout, alone, total, values, windows),
        nulls={},
        function_windows=None,
    )
    return part, (
        f"The files for other codes hold only {', '.join(spectra)} below ℓ = {edges[-1]}, since "
        "those read a dense covariance. bandpowers.fits holds everything. Choose others with "
        "data.spectra, or take wider bins."
    )
