"""What our inputs add to Cobaya: a fast theory of r, and likelihoods. Only Cobaya imports this."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from cobaya.likelihoods.base_classes import CMBlikes
from cobaya.likelihoods.bicep_keck_2018 import bicep_keck_2018
from cobaya.log import LoggedError
from cobaya.theory import Theory

from modemix.files.tables.spectra import read_spectra
from modemix.likelihood.cobaya_files import checksum
from modemix.sky.models import Dust
from modemix.spectra import SPECTRA, Array, dl_factor

_LENSING_LMAX = 2500


class TensorTemplate(Theory):
    """The spectra of the file `base`, plus r times those of the file `tensor`."""

    base: str = ""
    tensor: str = ""
    params: ClassVar[dict[str, Any]] = {"r": None}

    def initialize_with_provider(self, provider: Any) -> None:
        """The files are in the folder of the likelihood, unless their paths are absolute."""
        super().initialize_with_provider(provider)
        ours = (one for one in provider.model.likelihood.values() if isinstance(one, CMBlikes))
        folder = next((Path(one.path) for one in ours), Path())
        files = folder / self.base, folder / self.tensor
        (self._ell, self._base), (_, self._tensor) = map(read_spectra, files)

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **values: float) -> None:
        state["cl"] = self._base + values["r"] * self._tensor

    def get_Cl(self, ell_factor: bool = False, units: str = "muK2") -> dict[str, Array]:
        """In μK², by names such as bb."""
        cl = self.current_state["cl"] * (dl_factor(self._ell) if ell_factor else 1)
        return {"ell": self._ell} | dict(zip(map(str.lower, SPECTRA), cl, strict=True))


class PortableCMBlikes(CMBlikes):
    """Finds its folder wherever that has been moved, and asks for lensing that has converged."""

    dataset_file: str = ""
    path: str | None = None
    dataset_params: ClassVar[dict[str, Any]] = {}
    checksum: str = ""
    written_in: str = ""

    def initialize(self) -> None:
        if self.checksum and not self.path and not Path(self.dataset_file).is_absolute():
            self.path = str(self._folder().resolve())
            self.log.info("Reading the bandpowers in %s", self.path)
        super().initialize()

    def _folder(self) -> Path:
        beside = [Path(word).parent for word in sys.argv[1:] if word.endswith((".yaml", ".yml"))]
        for folder in (*beside, Path(), Path(self.written_in)):
            with suppress(OSError):
                if checksum(folder) == self.checksum:
                    return folder
        raise LoggedError(
            self.log,
            f"{self.dataset_file}: its folder is not found, or holds other bandpowers. Run Cobaya "
            "in that folder, or set this likelihood's `path` to it.",
        )

    def get_requirements(self) -> dict[str, Any]:
        """A Boltzmann code that stops where the windows do gives lensing BB that is 6–15% low."""
        needed = super().get_requirements()
        highest = max(_LENSING_LMAX, *needed["Cl"].values())
        return needed | {"Cl": needed["Cl"] | {"bb": highest, "pp": highest}}


class PortableBicepKeck(PortableCMBlikes, bicep_keck_2018):
    """Likewise, with that class's dust, synchrotron and bandpasses."""

    # That class itself refuses to start until BICEP/Keck's own data are installed.
    install_options: ClassVar[dict[str, Any]] = {}


class CMBlikesWithDust(PortableCMBlikes):
    """Adds `A_dust` times a `Dust` of unit amplitude, at each map's frequency in GHz."""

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
