"""A page in headless Chromium."""

import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver

_QUIET = "headless disable-gpu no-first-run disable-background-networking disable-component-update"


@contextmanager
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    as_root = ["no-sandbox"] * (os.geteuid() == 0)
    for flag in (
        *_QUIET.split(),
        "disable-sync",
        "disable-quic",
        "disable-dev-shm-usage",
        *as_root,
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def show(opened, path, width, height=900):
    """Open a file on a screen of so many CSS pixels."""
    screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
    opened.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    opened.get(path.as_uri())
