"""Keys of the pixels, as "Section.key": a base, a change, and what reruns."""

from reruns.bases import AGAIN, BASES, LEAN, NOTHING, SCAN, flight

PATCH = {"resolution": 200, "ra": [0, 100], "dec": [-70, 0]}
BASES["car"] = LEAN | {"nside": None, "geometry": PATCH}
#: The same pixels, from another reference pixel.
HEADER = {"NAXIS1": 31, "CTYPE1": "RA---CAR", "CDELT1": -3.3333333333333, "CRPIX1": 31}
HEADER |= {"NAXIS2": 21, "CTYPE2": "DEC--CAR", "CDELT2": 3.3333333333333, "CRPIX2": 21.5}
BASES["header"] = BASES["car"] | {"geometry": {"header": HEADER}}

ROWS = {
    "Config.nside": ("flight", {"nside": 32, **flight(sweeps=400)}, SCAN),
    "Config.geometry": ("kept", {"geometry": PATCH, "mask": "full_sky"}, AGAIN),
    "Geometry.resolution": ("car", {"geometry": {"resolution": 180}}, AGAIN),
    "Geometry.ra": ("car", {"geometry": {"ra": [-10, 100]}}, AGAIN),
    "Geometry.dec": ("car", {"geometry": {"dec": [-70, 1]}}, NOTHING),
    "Geometry.rings": ("car", {"geometry": {"rings": "cc"}}, AGAIN),
    "Geometry.header": ("header", {"geometry": {"header": {"CRPIX1": 25, "CRVAL1": 20}}}, NOTHING),
}
