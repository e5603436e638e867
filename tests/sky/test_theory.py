import numpy as np
import pytest

from modemix import InputError
from modemix.sky import make_lcdm, theory


def test_shipped_table_is_what_its_script_makes():
    shipped, fresh = theory.lcdm(), make_lcdm.compute()
    np.testing.assert_allclose(shipped[:3, 2:1500], fresh[:3, 2:1500], rtol=5e-3)


def test_dust_is_a_power_law_in_dl():
    dl = theory.dust(160)[:, [80, 160]] * np.array([80 * 81, 160 * 161]) / (2 * np.pi)
    np.testing.assert_allclose(dl, [[1, 2**-0.28]] * 3 + [[0, 0]] * 3)


def test_a_fiducial_may_lack_a_spectrum_but_not_part_of_one():
    cl = theory.lcdm()[:, :50]
    cl[2] = 0
    assert np.all(theory.mode_amplitudes(cl)[:, 2:] > 0)
    cl[1, 30:] = 0
    with pytest.raises(InputError, match="EE is not positive at ℓ = 30"):
        theory.mode_amplitudes(cl)
