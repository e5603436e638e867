import pytest
from running import SMALL

from modemix.config import parse_config
from modemix.planning.calibrate import calibrate
from modemix.stages.prepare import plan_run


@pytest.mark.parametrize("order", [None, 0, 7])
@pytest.mark.thorough
def test_pointing_is_charged_only_when_there_is_a_filter(order, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = SMALL | {"observer": SMALL["observer"] | {"order": order}}
    rates = calibrate(plan_run(parse_config(settings, "test")).plan)
    assert (rates.merge > 0) == (order is not None)
    assert rates.synthesis > 0
