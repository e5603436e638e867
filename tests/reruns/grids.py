"""Keys of the pixels, as "Section.key": a base, a change, and what reruns."""

from reruns.bases import SCAN, flight

ROWS = {"Config.nside": ("flight", {"nside": 32, **flight(sweeps=400)}, SCAN)}
