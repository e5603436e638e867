"""Keys of the timestream observer, as "Section.key": a base, a change, and what reruns."""

from reruns.bases import AGAIN, BASES, COLUMNS, LEAN, NOTHING, OBSERVATION, SCAN, flight
from running import FLIGHT, ROOT

# Kinds are loaded on first use, and only those that are loaded can be asked for their keys.
import modemix.observe.timestream.filters.fourier_kinds  # noqa: F401

OWN = f"{ROOT}/tests/reruns/own_filters.py"
SURVEY = {"detectors": 2, "field_of_view": 2, "scan_speed": 0.1}
SURVEY |= {"sample_rate": 0.1, "plate_frequency": 0.009}
FILTERS = {
    "plate": {"kind": "plate", "harmonics": 2, "trend": 1},
    "demodulate": {"kind": "demodulate", "decimate": 2},
    "ground": {"kind": "ground", "order": 3},
    "joint": {"joint": [{"kind": "ground", "bin_width": 10}, {"kind": "plate"}]},
    "polynomial": {"kind": "polynomial", "order": 1},
    "common_mode": {"kind": "common_mode", "stokes": "I"},
    "highpass": {"kind": "highpass", "frequency": 1e-4},
    "lines": {"kind": "ground", "bins": 9, "interpolate": True},
    "counter": {"kind": "counter_1_over_f", "knee": 1e-4, "slope": 2},
    "fourier": {"kind": "fourier", "gain": f"{OWN}:half"},
    "python": {"kind": "python", "function": f"{OWN}:halved"},
}
BASES["filters"] = LEAN | {"observer": {"survey": SURVEY, "filters": list(FILTERS.values())}}
BASES["survey"] = LEAN | {"observer": {"survey": SURVEY}}
COVERED = f"cover {AGAIN}"


def line(name, reruns=AGAIN, **change):
    """The row that changes one filter, or that leaves it out."""
    lines = FILTERS | {name: FILTERS[name] | change if change else None}
    return "filters", {"observer": {"filters": list(filter(None, lines.values()))}}, reruns


def survey(**change):
    return "survey", {"observer": {"survey": change}}, COVERED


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
    "TimestreamKind.thin": (
        "flight",
        {"observer": {"thin": 2}},
        f"simulate_data split_skies {COLUMNS}",
    ),
    "TimestreamKind.share_flags": ("flight", {"observer": {"share_flags": True}}, NOTHING),
    "TimestreamKind.splits": (
        "flight",
        {"observer": {"splits": True}},
        f"simulate_data split_skies {COLUMNS}",
    ),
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
        COVERED,
    ),
    "TimestreamKind.survey": ("survey", {"observer": {"survey": None, "flight": FLIGHT}}, COVERED),
    "SurveySettings.hours": survey(hours=4),
    "SurveySettings.margin": survey(margin=5),
    "SurveySettings.latitude": survey(latitude=-25),
    "SurveySettings.elevation": survey(elevation=[45, 50]),
    "SurveySettings.observations": survey(observations=30),
    "SurveySettings.detectors": survey(detectors=4),
    "SurveySettings.field_of_view": survey(field_of_view=3),
    "SurveySettings.scan_speed": survey(scan_speed=0.12),
    "SurveySettings.sample_rate": survey(sample_rate=0.12),
    "SurveySettings.plate_frequency": survey(plate_frequency=0.007),
    "SurveySettings.flagged": survey(flagged=0),
    "SurveySettings.demodulated": survey(demodulated=True),
    "TimestreamKind.filters": ("flight", {"observer": {"filters": ["polynomial"]}}, NOTHING),
    "Joint.joint": line("joint"),
    "StokesFilter.stokes": line("polynomial", stokes="QU"),
    "StokesFilter.flags": line("polynomial", flags="map"),
    "Polynomial.method": line("polynomial", abscissa="time", method="quadrature"),
    "Polynomial.kind": line("polynomial"),
    "Polynomial.order": line("polynomial", order=2),
    "Polynomial.abscissa": line("polynomial", abscissa="time"),
    "Synchronous.trend": line("plate", trend=2),
    "Synchronous.detrend": line("plate", detrend=True),
    "Ground.kind": line("ground"),
    "Ground.order": line("ground", order=4),
    "Ground.bin_width": line("joint", joint=[{"kind": "ground", "bin_width": 9}, "plate"]),
    "Ground.by_direction": line("ground", by_direction=True),
    "Ground.bins": line("lines", bins=8),
    "Ground.interpolate": line("lines", interpolate=False),
    "Ground.prefilter": line("lines", prefilter=1e-4),
    "Ground.taper_ends": line("lines", taper_ends=100),
    "Ground.taper_flags": line("lines", taper_flags=100),
    "Plate.kind": line("plate"),
    "Plate.harmonics": line("plate", harmonics=3),
    "CommonMode.kind": line("common_mode"),
    "HighPass.kind": line("highpass"),
    "HighPass.frequency": line("highpass", frequency=2e-4),
    "HighPass.width": line("highpass", width=1e-4),
    "HighPass.pad": line("highpass", pad=True),
    "Spectral.flags": line("counter", flags="map"),
    "CounterOneOverF.kind": line("counter"),
    "CounterOneOverF.knee": line("counter", knee=2e-4),
    "CounterOneOverF.slope": line("counter", slope=1),
    "Fourier.kind": line("fourier", COVERED),
    "Fourier.gain": line("fourier", gain=f"{OWN}:falling"),
    "Demodulate.width": line("demodulate", COVERED, width=1e-3),
    "Demodulate.kind": ("survey", {"observer": {"filters": ["demodulate", "polynomial"]}}, COVERED),
    "Demodulate.frame": line("demodulate", COVERED, frame="sky"),
    "Demodulate.lowpass": line("demodulate", COVERED, lowpass=0.9),
    "Demodulate.decimate": line("demodulate", COVERED, decimate=1),
    "PythonFilter.kind": line("python", COVERED),
    "PythonFilter.function": line("python", function=f"{OWN}:doubled"),
    "PythonFilter.detectors": line("python", detectors="all"),
    "PythonFilter.depends": line("python", COVERED, depends=["theory.txt"]),
    "PythonFilter.version": line("python", version="2"),
}
