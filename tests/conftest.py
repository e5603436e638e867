import os
import sys

# Tests run side by side, so each keeps to one core.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DUCC0_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
pytest.register_assert_rewrite("running")


def pytest_addoption(parser):
    parser.addoption("--everything", action="store_true", help="the long tests too; a skip fails")


def pytest_runtest_setup(item):
    is_long = item.get_closest_marker("install") or item.get_closest_marker("thorough")
    if is_long and not item.config.getoption("everything"):
        pytest.skip("needs --everything")


def _no_skips(report, config):
    if report.skipped and not hasattr(report, "wasxfail") and config.getoption("everything"):
        report.outcome, report.longrepr = "failed", f"Skipped under --everything: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _no_skips((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _no_skips((yield), collector.config)


@pytest.fixture(autouse=True)
def forget_temporary_modules(tmp_path_factory):
    """Observers that tests write share names, such as `pipeline`, with the examples."""
    yield
    temporary = str(tmp_path_factory.getbasetemp())
    for name, module in list(sys.modules.items()):
        if temporary in str(vars(module).get("__file__")):
            del sys.modules[name]


@pytest.fixture
def healpy_data():
    folder = Path("/usr/share/healpy")
    if not folder.is_dir():
        pytest.skip("Debian's healpy-data is not installed")
    return folder
