"""Keys of a survey that follows a schedule, as "Section.key": a base, a change, and what reruns."""

from pathlib import Path

from reruns.bases import BASES, LEAN
from reruns.timestream import COVERED, SURVEY, survey
from running import ROOT

FILES = {"schedule": "scans.txt", "focal_plane": "plane_{receiver}.txt"}
RATES = {key: SURVEY[key] for key in ("scan_speed", "sample_rate", "plate_frequency")}
BASES["schedule"] = LEAN | {"observer": {"survey": RATES | FILES}}
PLANE = f"plane_{LEAN['receivers'][0]['name']}.txt"


def write_inputs():
    scans = (ROOT / "examples/schedule.txt").read_text()
    for name in ("scans.txt", "same_scans.txt"):
        Path(name).write_text(scans)
    for name, xi in ((PLANE, 1), ("wider.txt", 2)):
        Path(name).write_text(f"xi eta gamma\n{xi} 0 0\n{xi} 0 90\n")


ROWS = {
    "SurveySettings.schedule": (
        "schedule",
        {"observer": {"survey": {"schedule": "same_scans.txt"}}},
        "",
    ),
    "SurveySettings.focal_plane": (
        "schedule",
        {"observer": {"survey": {"focal_plane": "wider.txt"}}},
        COVERED,
    ),
    "SurveySettings.speed_on_sky": survey(speed_on_sky=True),
    "SurveySettings.acceleration": survey(acceleration=0.5),
}
