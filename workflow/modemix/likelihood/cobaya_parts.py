"""What fit_r.yaml adds to Cobaya: a fast theory of r, and dust. Only Cobaya imports this."""

from typing import Any, ClassVar

import numpy as np
from cobaya.likelihoods.base_classes import CMBlikes
from cobaya.theory import Theory

from modemix.files.tables.spectra import read_spectra
from modemix.sky.models import Dust
from modemix.spectra import SPECTRA, Array, dl_factor


class TensorTemplate(Theory):
    """The spectra of the file `base`, plus r times those of the file `tensor`."""

    base: str = ""
    tensor: str = ""
    params: ClassVar[dict[str, Any]] = {"r": None}

    def initialize(self) -> None:
        (self._ell, self._base), (_, self._tensor) = map(read_spectra, (self.base, self.tensor))

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **values: float) -> None:
        state["cl"] = self._base + values["r"] * self._tensor

    def get_Cl(self, ell_factor: bool = False, units: str = "muK2") -> dict[str, Array]:
        """In μK², by names such as bb."""
        cl = self.current_state["cl"] * (dl_factor(self._ell) if ell_factor else 1)
        return {"ell": self._ell} | dict(zip(map(str.lower, SPECTRA), cl, strict=True))


class CMBlikesWithDust(CMBlikes):
    """Adds `A_dust` times a `Dust` of unit amplitude, at each map's frequency in GHz."""

    dataset_file: str = ""
    path: str | None = None
    dataset_params: ClassVar[dict[str, Any]] = {}
    dust: ClassVar[dict[str, float]] = {}
    frequencies: ClassVar[dict[str, float]] = {}
    params: ClassVar[dict[str, Any]] = {"A_dust": None}

    def init_params(self, ini: Any) -> None:
        super().init_params(ini)
        dust, ell = Dust(1, **self.dust), np.arange(self.pcl_lmax + 1)
        self._shapes = (dust.spectra(len(ell)) * dl_factor(ell))[:, self.pcl_lmin :]
        self._scales = [dust.scale(self.frequencies[name]) for name in self.map_names]

    def add_foregrounds(self, cls: Any, data_params: dict[str, float]) -> None:
        for spectrum in cls[np.tril_indices(len(cls))]:
            (one, two), (x, y) = spectrum.map_ij, spectrum.theory_ij
            if x == y:
                amplitude = data_params["A_dust"] * self._scales[one] * self._scales[two]
                spectrum.CL += amplitude * self._shapes[x]
