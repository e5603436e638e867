"""The frames of the sky: their names in headers and settings, and rotations between them."""

from pathlib import Path

import numpy as np

from modemix.errors import InputError
from modemix.files.fits import Extension
from modemix.spectra import Array

_SPELLINGS = {
    "C": ("C", "Q", "CELESTIAL", "EQUATORIAL", "EQU", "EQ", "CEL", "ICRS", "FK5", "J2000"),
    "G": ("G", "GALACTIC", "GAL"),
    "E": ("E", "ECLIPTIC", "ECL"),
}
#: HEALPix's keyword, then WMAP's, spt3g's and others'.
FRAME_KEYWORDS = ("COORDSYS", "SKYCOORD", "COORDREF", "COORD", "COORDS", "FRAME")
FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}
# Each frame's north pole and origin of longitude, as J2000 (RA, Dec) in degrees.
_AXES = {
    "C": ((0.0, 90.0), (0.0, 0.0)),
    "G": ((192.859481, 27.128251), (266.404996, -28.936172)),
    "E": ((270.0, 66.560721), (0.0, 0.0)),
}


def frame_letter(name: str) -> str | None:
    """C, G or E for any usual name of a frame."""
    return next((letter for letter, names in _SPELLINGS.items() if name.upper() in names), None)


def known_frame(where: str | Path, name: str) -> str:
    """`frame_letter` of a frame that a caller asks for."""
    letter = frame_letter(name)
    if letter is None:
        raise InputError(f"{where}: the frame {name!r} is unknown. Use C, G or E.")
    return letter


def stated_frame(extension: Extension) -> str | None:
    """The one that a header states, under any of its keywords."""
    stated = {key: frame_letter(extension.text(key)) for key in FRAME_KEYWORDS}
    known = {key: letter for key, letter in stated.items() if letter}
    if len(set(known.values())) > 1:
        both = " and ".join(f"{key} is {extension.text(key)}" for key in known)
        raise InputError(f"{extension.path}: {both}. Set frame to the one that its pixels are in.")
    return next(iter(known.values()), None)


def frame_rotation(source: str, target: str) -> Array:
    """The matrix that takes directions in one frame (C, G or E) to those in another."""
    return _axes(target) @ _axes(source).T


def _axes(frame: str) -> Array:
    """The rows x, y and z of a frame, in equatorial coordinates."""
    ra, dec = np.radians(_AXES[frame]).T
    z, x = np.transpose([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return np.array([x, np.cross(z, x), z])
