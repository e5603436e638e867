"""A sky with known spectra, and a check that every refusal is one line."""

import numpy as np
import pytest

from modemix import InputError


@pytest.fixture(scope="session")
def camb_results():
    import camb

    parameters = camb.set_params(
        H0=67.5, ombh2=0.022, omch2=0.122, tau=0.06, As=2.1e-9, ns=0.965, r=0.03, lmax=300,
        max_l_tensor=300, WantTensors=True, lens_potential_accuracy=0, NonLinear="NonLinear_none",
    )  # fmt: skip
    return camb.get_results(parameters)


@pytest.fixture(scope="session")
def sky(camb_results):
    """CAMB's C_ℓ in μK² to ℓ = 300, with an EB and a TB that differ."""
    tt, ee, bb, te = camb_results.get_total_cls(300, CMB_unit="muK", raw_cl=True).T
    return np.array([tt, ee, bb, te, 0.01 * bb, 0.02 * te])


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file $1 'a'.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def refused():
    def check(cause, reader, path, *args, **settings):
        with pytest.raises(InputError, match=cause) as caught:
            reader(path, *args, **settings)
        assert str(caught.value).startswith(f"{path}: ")
        assert "\n" not in str(caught.value)

    return check
