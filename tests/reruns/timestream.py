"""Keys of the timestream observer, as "Section.key": a base, a change, and what reruns."""

from reruns.bases import AGAIN, COLUMNS, NOTHING, OBSERVATION, SCAN, flight
from running import FLIGHT

ROWS = {
    "FlightSettings.ra": ("flight", flight(ra=[16, 82]), SCAN),
    "FlightSettings.dec": ("flight", flight(dec=[-56, -14]), SCAN),
    "FlightSettings.margin": ("flight", flight(margin=5), SCAN),
    "FlightSettings.latitude": ("flight", flight(latitude=-75), SCAN),
    "FlightSettings.days": ("flight", flight(days=10), SCAN),
    "FlightSettings.sweeps": ("flight", flight(sweeps=210), SCAN),
    "FlightSettings.detectors": ("flight", flight(detectors=10), SCAN),
    "FlightSettings.field_of_view": ("flight", flight(field_of_view=8), SCAN),
    "FlightSettings.sample_rate": ("flight", flight(sample_rate=5), SCAN),
    "FlightSettings.flagged": ("flight", flight(flagged=0), SCAN),
    "FlightSettings.flag_pairs": ("flight", flight(flag_pairs=True), SCAN),
    "TimestreamKind.thin": ("flight", {"observer": {"thin": 2}}, f"simulate_data {COLUMNS}"),
    "TimestreamKind.splits": ("flight", {"observer": {"splits": True}}, f"simulate_data {COLUMNS}"),
    "TimestreamKind.kind": (
        "flight",
        {"observer": {"kind": "timestream", "flight": FLIGHT}},
        NOTHING,
    ),
    "TimestreamKind.order": ("flight", {"observer": {"order": 3}}, OBSERVATION),
    "TimestreamKind.abscissa": ("flight", {"observer": {"abscissa": "time"}}, OBSERVATION),
    "TimestreamKind.rcond": ("flight", {"observer": {"rcond": 1e-2}}, OBSERVATION),
    "TimestreamKind.flight": ("flight", {"observer": {"flight": {}}}, SCAN),
    "TimestreamKind.pointing": (
        "kept",
        {"observer": {"pointing": "scan.h5"}},
        f"cover {AGAIN}",
    ),
}
