"""The part of a large analysis that other codes can take, since they read a dense covariance."""

import numpy as np

from modemix.bandpowers.covariance.blocks import BinBlocks
from modemix.bandpowers.layout import Layout
from modemix.bandpowers.on_request import InBlocks
from modemix.bandpowers.result import Asymmetry, Bandpowers
from modemix.bins import Bins

#: Their covariance is then 130 MB.
MOST_HANDED_ON = 4000
_NARROWER = (("EE", "BB", "EB"), ("BB",), ("EE",), ("TT",))


def handed_on(found: Bandpowers) -> tuple[Bandpowers, str]:
    """All of them if they are few, or else polarization, BB, or its first bins; and a note."""
    layout, bins = Layout(len(found.bands)), len(found.bins)
    if len(layout.slots_of(found.spectra)) * bins <= MOST_HANDED_ON:
        return found, ""
    polarized, *single = (names for names in _NARROWER if set(names) <= set(found.spectra))
    fits = len(layout.slots_of(polarized)) * bins <= MOST_HANDED_ON
    spectra = polarized if fits or len(polarized) == 1 else single[0]
    slots = layout.slots_of(spectra)
    kept = slice(max(1, MOST_HANDED_ON // len(slots)))

    def cut(total: bool) -> BinBlocks:
        return found._in_blocks(total=total).some(slots, kept)

    names = "cl", "matrix_error", "observed", "windows", "offset", "noise"
    changes = {name: getattr(found, name)[:, :, kept] for name in names}
    edges, alone, total = found.bins.edges[: kept.stop + 1], cut(False), cut(True)
    part = found._with(
        **changes,
        bins=Bins(edges, found.bins.weighting),
        leaked=np.asarray(found.leaked)[:, kept],
        info=found.info | {"spectra": list(spectra)},
        covariance=InBlocks(alone, layout.symmetric),
        total_covariance=InBlocks(total, layout.symmetric),
        asymmetry=found.asymmetry
        and Asymmetry(
            found.asymmetry.values[..., kept],
            *(InBlocks(one, len(layout), layout.symmetric) for one in (alone, total)),
        ),
        nulls={},
        function_windows=None,
    )
    return part, (
        f"The files for other codes hold only {', '.join(spectra)} below ℓ = {edges[-1]}, since "
        "those read a dense covariance. bandpowers.fits holds everything. Choose others with "
        "data.spectra, or take wider bins."
    )
