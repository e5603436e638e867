import shutil
import subprocess

import pytest


@pytest.fixture
def slurm():
    """The options for the test cluster. Tests cancel jobs, so they never use any other."""
    shown = shutil.which("scontrol") and subprocess.run(
        ["scontrol", "show", "config"], capture_output=True, text=True
    )
    if not shown or "= sandbox\n" not in shown.stdout:
        pytest.skip("the cluster of .ci/slurm-sandbox is not running")
    return ["--profile", "slurm"]


@pytest.fixture(params=["local", pytest.param("slurm", marks=pytest.mark.slurm)])
def executor(request):
    """The options that choose where jobs run."""
    if request.param == "local":
        return []
    impatient = ["--slurm-init-seconds-before-status-checks=1", "--seconds-between-status-checks=1"]
    return [*request.getfixturevalue("slurm"), *impatient]
