#!/usr/bin/env python
"""A stand-in for PolSpice's `spice`, with its flags, defaults and file format.

It fails wherever PolSpice 3.7.0 was seen to, and it is stricter: it refuses every flag that modemix
has no reason to set, and always hangs where the program may. The numbers are those of modemix's
own estimator, with the options applied here in a plain way.
"""

import os
import shlex
import signal
import sys
from pathlib import Path

import ducc0
import numpy as np
from astropy.io import fits

from modemix.estimate.maps import estimate_maps
from modemix.estimate.polspice import PolSpice
from modemix.files.maps.sky import read_map
from modemix.files.programs import find_executable
from modemix.grids import Healpix

DEFAULTS = {
    "mapfile": "map.fits",
    "mapfile2": "NO",
    "weightfile": "NO",
    "weightfilep": "YES",
    "weightfile2": "NO",
    "weightfilep2": "YES",
    "clfile": "NO",
    "corfile": "NO",
    "nlmax": "NO",
    "polarization": "NO",
    "decouple": "NO",
    "symmetric_cl": "NO",
    "apodizetype": "0",
    "apodizesigma": "NO",
    "thetamax": "NO",
    "tolerance": "1e-5",
    "pixelfile": "NO",
    "pixelfile2": None,
    "beam": "NO",
    "beam2": "NO",
    "beam_file": "NO",
    "beam_file2": "NO",
    "subav": "NO",
    "subdipole": "NO",
}


def install(folder):
    """Make an executable folder/spice that runs this file, and set the variable that it needs."""
    os.environ.setdefault("HEALPIXDATA", f"{Path(folder).absolute()}/")
    path = Path(folder) / "spice"
    path.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, __file__])} "$@"\n')
    path.chmod(0o755)
    return path


def real_or_mock(folder):
    """The path of the executable that the variable SPICE names, or else of a new stand-in."""
    return str(find_executable(os.environ.get("SPICE") or str(install(folder)), "SPICE"))


def parse(arguments):
    given = {}
    for flag, value in zip(arguments[::2], arguments[1::2], strict=True):
        assert flag[0] == "-" and flag[1:] in DEFAULTS, f"Unrecognised option: {flag}"
        assert flag[1:] not in given, f"Repeated option: {flag}"
        assert len(value) < 40 and "/" not in value, f"Not a short name: {value}"
        given[flag[1:]] = value
    options = DEFAULTS | given
    assert options["polarization"] == options["symmetric_cl"] == "YES"
    assert options["corfile"] == "NO" and options["pixelfile"] != "YES"
    assert float(options["tolerance"]) <= 1e-7
    if options["mapfile2"] != "NO":
        assert all(options[name] == options[f"{name}2"] for name in ("beam", "beam_file"))
        assert options["pixelfile2"] in (None, options["pixelfile"])
    return options


def fortran(value):
    """Fortran's E24.16, whose mantissa starts with 0."""
    digits, exponent = f"{abs(value):.15e}".replace(".", "").split("e")
    return f" {'-' if value < 0 else ' '}0.{digits}E{int(exponent) + bool(value):+03d}"


def subtract(temperature, weight, dipole):
    nside = Healpix.with_pixels(len(weight))
    vectors = ducc0.healpix.Healpix_Base(nside, "RING").pix2vec(np.arange(len(weight)))
    design = np.column_stack([np.ones(len(weight)), vectors])[:, : 4 if dipole else 1]
    normal = design.T * weight
    return temperature - design @ np.linalg.solve(normal @ design, normal @ temperature)


def window(options, nside, lmax):
    ell, found = np.arange(lmax + 1), np.ones(lmax + 1)
    if options["beam_file"] != "NO":
        found = np.loadtxt(options["beam_file"])[ell, 1]
    elif options["beam"] != "NO":
        found = np.exp(
            -ell * (ell + 1) * np.radians(float(options["beam"]) / 60) ** 2 / np.log(65536)
        )
    if options["pixelfile"] != "NO":
        pixel = fits.getdata(options["pixelfile"]).field(0)
        assert len(pixel) == 4 * nside + 1
        found = found * pixel[ell]
    return found


def main(arguments):
    options = parse(arguments)
    if not os.environ.get("HEALPIXDATA") and not os.environ.get("HEALPIX"):
        print("Cannot find HEALPix's folder")
        sys.exit(0)
    map1 = read_map(options["mapfile"])
    map2 = None if options["mapfile2"] == "NO" else read_map(options["mapfile2"])

    def weights(suffix):
        t, p = options[f"weightfile{suffix}"], options[f"weightfilep{suffix}"]
        names = (t, t if p == "YES" else p)
        return np.array([np.ones(map1.shape[1]) if n == "NO" else read_map(n)[0] for n in names])

    assert map2 is None or np.array_equal(weights(""), weights("2")), "The weights differ"
    if map2 is None and options["weightfilep"] != "YES":
        sys.exit("One map with two masks is not implemented")
    mask, maps = weights(""), [map1] if map2 is None else [map1, map2]
    for sky in maps:
        if "YES" in (options["subav"], options["subdipole"]):
            sky[0] = subtract(sky[0], mask[0], options["subdipole"] == "YES")
        if not (sky * mask[[0, 1, 1]]).any(axis=1).all():
            sys.exit("T, Q or U is zero in every pixel")
    one, two = ((sky[1] + 1j * sky[2]) * mask[1] for sky in (maps[0], maps[-1]))
    turned = np.array_equal(one, 1j * two) or np.array_equal(two, 1j * one)
    if options["decouple"] == "YES" and (turned or float(options["tolerance"]) <= 1e-8):
        signal.pause()
    nside, lmax = Healpix.with_pixels(map1.shape[1]), int(options["nlmax"])
    estimator = PolSpice(
        window={"0": "gaussian", "1": "cosine"}[options["apodizetype"]],
        sigma=float(options["apodizesigma"]),
        theta_max=float(options["thetamax"]),
        decouple={"YES": True, "NO": False}[options["decouple"]],
    )
    cl = estimate_maps(map1, map2, mask, lmax, estimator)
    tt, ee, bb, te, eb, tb = cl / window(options, nside, lmax) ** 2
    with Path(options["clfile"]).open("w") as file:
        print(f"# nlmax, ncor, nside ={lmax:12d}{6:12d}{nside:12d}", file=file)
        for ell, row in enumerate(zip(tt, ee, bb, te, tb, eb, strict=True)):
            print(f"{ell:5d} " + "".join(map(fortran, row)), file=file)


if __name__ == "__main__":
    main(sys.argv[1:])
