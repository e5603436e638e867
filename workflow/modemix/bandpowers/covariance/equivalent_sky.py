"""Isotropic Gaussian fields that have the re-observed sky's power.

They pass through the real mask and estimator, so all that those do is exact: the E power that
leaks into B, and how far two bands with different beams see the same modes.
"""

import numpy as np

from modemix.bandpowers.covariance.positive import outer, positive_part
from modemix.bandpowers.covariance.quadratic import Quadratic
from modemix.bandpowers.layout import Layout
from modemix.estimate.linear import Operator
from modemix.spectra import LMIN, MODE_PAIRS, Array, ratio_or

_MATCHING_ROUNDS = 3
# A bin's own response can be zero or negative where the lowest multipoles leak into it. All other
# power in that bin is divided by its match, and would then swamp the rest.
_LEAST_MATCH = 0.1


class EquivalentSky:
    """Fields that give, through the mask alone, the mean bandpowers that the matrices predict.

    Parameters
    ----------
    kernel
        The mask's, from true spectra to pseudo-spectra.
    rows
        Each pair's response to true spectra, (pairs, 6, bins, 6, ℓ′). Beyond the `beams`, that
        is to aliased power.
    beams
        Each pair's b_ℓ², (pairs, 6, ℓ′).
    sky
        Each pair's true C_ℓ, (pairs, 6, ℓ′).
    """

    def __init__(
        self,
        layout: Layout,
        quadratic: Quadratic,
        kernel: Operator,
        rows: Array,
        beams: Array,
        sky: Array,
    ) -> None:
        self.layout, self.quadratic, length = layout, quadratic, beams.shape[-1]
        aliased = np.einsum("psbtl,ptl->psb", rows[..., length:], sky[..., length:])
        rows, sky = rows[..., :length], sky[..., :length]
        self._kernel = Operator(
            {key: block[: quadratic.lmax + 1, :length] for key, block in kernel.blocks.items()}
        )
        masked = kernel.weighted(quadratic.weights, length)
        own_rows, own_masked = (np.einsum("...sbsl->...sbl", one) for one in (rows, masked))
        gain = self._gains(own_rows[layout.autos, :3], own_masked[:3], beams[layout.autos, :3])
        fields = layout.fields(sky) * outer(np.sqrt(gain).reshape(-1, length).T)
        #: (bands, 3, bins): the share of the power that the filters pass
        self.passed = ratio_or(
            1,
            np.einsum("sbl,isl->isb", own_masked[:3], gain),
            np.einsum("sbl,isl->isb", own_masked[:3], beams[layout.autos, :3]),
        )

        # Each bin's power is then matched. Where two bands have less in common than their own
        # powers imply, their filters differ.
        spectra = layout.split(layout.slots(fields))[0]
        match = ratio_or(1, _own_response(own_rows, sky), _own_response(own_masked, spectra))[:, :3]
        level = np.sqrt(np.maximum(match[layout.autos], _LEAST_MATCH))
        first, second = np.array(layout.pairs).T
        shared = np.clip(match / (level[first] * level[second]), 0, 1)
        spectra *= self._by_multipole(_six(np.sqrt(shared)), length)
        #: (pairs, 6, bins): what multiplies the bandpowers of the `fields`
        self.scale = _six(np.sqrt(level[first] * level[second]))

        # What the filters move into E and B from other spectra stands as power of their own.
        moved = np.einsum("psbtl,ptl->psb", rows, sky) - _own_response(own_rows, sky)
        by_mask = np.tensordot(spectra, masked, ((1, 2), (2, 3)))
        by_mask -= _own_response(own_masked, spectra)
        extra = (moved / self.scale - by_mask) / own_masked.sum(axis=2)
        extra = positive_part(layout.fields(extra * np.isin(range(6), (1, 2))[:, None]))
        #: (ℓ′, fields, fields): their true spectra
        self.fields = layout.fields(spectra) + self._by_multipole(extra.T, length).T
        filtered = layout.slots(self.fields)[2 : layout.symmetric : 6] - spectra[:, 2]
        if aliased.any():
            # So does what the pixels fold down. It rises steeply, so the mask's coupling counts.
            self.fields += self._as_fields(aliased / self.scale, masked)
        self.fields[:LMIN] = 0

        amplitude = self._by_multipole(level, quadratic.lmax + 1).reshape(3 * layout.bands, -1)
        true = layout.split(layout.slots(self.fields))[0]
        pseudo, of_e = self._kernel.apply(np.array([true, true * np.eye(6)[1, :, None]]))
        #: (ℓ, fields, fields): the mean pseudo-spectra of the re-observed sky
        self.pseudo = layout.fields(pseudo) * outer(amplitude.T)
        #: (ℓ, bands, bands): the part of those in B that the mask has leaked from E
        self.from_e = (layout.fields(of_e) * outer(amplitude.T))[:, 2::3, 2::3]

        def in_b(power: Array) -> Array:
            return power @ self._kernel.blocks[2, 2].T @ quadratic.average.T

        leaked = pseudo[:, 2] @ quadratic.average.T - in_b(spectra[:, 2])
        #: (pairs, bins): the power that is in B but does not come from it, as true C_ℓ
        self.leaked = leaked / in_b(np.sqrt(gain[first, 2] * gain[second, 2]))
        #: (bins,): its share of all the power in B, and the share that is the filters' doing
        self.leaked_share, self.filtered_share = (
            np.clip(
                ratio_or(0, part[layout.autos], (leaked + in_b(spectra[:, 2]))[layout.autos]), 0, 1
            ).mean(axis=0)
            for part in (leaked, in_b(filtered * (np.arange(length) >= LMIN)))
        )

    def _as_fields(self, observed: Array, masked: Array) -> Array:
        """(ℓ′, fields, fields): smooth spectra with nearly the `observed` ones (pairs, 6, bins)."""
        length = masked.shape[-1]
        own = np.einsum("sbsl->sbl", masked)
        spectra = observed / own.sum(axis=2)
        for _ in range(_MATCHING_ROUNDS):
            found = np.tensordot(self._by_multipole(spectra, length), masked, ((1, 2), (2, 3)))
            spectra[:, :3] *= np.clip(ratio_or(1, observed, found), 0.5, 2)[:, :3]
        return self._by_multipole(positive_part(self.layout.fields(spectra)).T, length).T

    def _gains(self, rows: Array, masked: Array, beams: Array) -> Array:
        """(bands, 3, ℓ′): the multiple of the mask's column that is closest to each of J's."""
        edges, ell = self.quadratic.bins.edges, np.arange(rows.shape[-1])
        passed = ratio_or(
            1, ratio_or(1, (rows * masked).sum(axis=2), (masked**2).sum(axis=1)), beams
        )
        # Beyond the bins, bandpowers see too little of a column to tell.
        passed = passed[..., np.minimum(ell, edges[-1] - 1)]
        passed[..., : edges[0]] = np.minimum(passed[..., : edges[0]], passed[..., edges[0], None])
        return np.maximum(passed, 1e-6 * passed.max()) * beams

    def _by_multipole(self, values: Array, length: int) -> Array:
        """From (..., bins) to (..., ℓ), linearly between the bins' centres."""
        centers = self.quadratic.bins.centers
        return values @ [np.interp(range(length), centers, row) for row in np.eye(len(centers))]


def _own_response(rows: Array, spectra: Array) -> Array:
    """Of each spectrum to itself: (pairs, 6, bins, ℓ) on (pairs, 6, ℓ)."""
    return (rows @ spectra[..., None])[..., 0]


def _six(amplitudes: Array) -> Array:
    """From (n, 3, bins) for T, E and B to their products (n, 6, bins)."""
    return np.stack([amplitudes[:, x] * amplitudes[:, y] for x, y in MODE_PAIRS], axis=1)
