#!/usr/bin/env python
"""A stand-in for PolSpice's `spice`, with its flags, defaults and file format.

The numbers are those of modemix's own estimator. It is stricter than the real program: it
refuses every flag that modemix has no reason to set.
"""

import shlex
import sys
from pathlib import Path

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
    "beam": "NO",
}


def install(folder):
    """Make an executable folder/spice that runs this file under the present Python."""
    path = Path(folder) / "spice"
    path.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, __file__])} "$@"\n')
    path.chmod(0o755)
    return path


def parse(arguments):
    given = {}
    for flag, value in zip(arguments[::2], arguments[1::2], strict=True):
        assert flag[0] == "-" and flag[1:] in DEFAULTS, f"Unrecognised option: {flag}"
        assert flag[1:] not in given, f"Repeated option: {flag}"
        assert len(value) < 40 and "/" not in value, f"Not a short name: {value}"
        given[flag[1:]] = value
    options = DEFAULTS | given
    assert options["polarization"] == options["symmetric_cl"] == "YES"
    assert options["pixelfile"] == options["beam"] == options["corfile"] == "NO"
    assert float(options["tolerance"]) <= 1e-8
    return options


def fortran(value):
    """Fortran's E24.16, whose mantissa starts with 0."""
    digits, exponent = f"{abs(value):.15e}".replace(".", "").split("e")
    return f" {'-' if value < 0 else ' '}0.{digits}E{int(exponent) + bool(value):+03d}"


def main(arguments):
    import numpy as np

    from modemix.estimate.maps import estimate_maps
    from modemix.estimate.polspice import PolSpice
    from modemix.files.maps import read_map

    options = parse(arguments)
    map1 = read_map(options["mapfile"])
    map2 = None if options["mapfile2"] == "NO" else read_map(options["mapfile2"])

    def weights(suffix):
        t, p = options[f"weightfile{suffix}"], options[f"weightfilep{suffix}"]
        names = (t, t if p == "YES" else p)
        return np.array([np.ones(map1.shape[1]) if n == "NO" else read_map(n)[0] for n in names])

    assert map2 is None or np.array_equal(weights(""), weights("2")), "The weights differ"
    nside, lmax = round((map1.shape[1] / 12) ** 0.5), int(options["nlmax"])
    estimator = PolSpice(
        window={"0": "gaussian", "1": "cosine"}[options["apodizetype"]],
        sigma=float(options["apodizesigma"]),
        theta_max=float(options["thetamax"]),
        decouple={"YES": True, "NO": False}[options["decouple"]],
    )
    tt, ee, bb, te, eb, tb = estimate_maps(map1, map2, weights(""), lmax, estimator)
    with Path(options["clfile"]).open("w") as file:
        print(f"# nlmax, ncor, nside ={lmax:12d}{6:12d}{nside:12d}", file=file)
        for ell, row in enumerate(zip(tt, ee, bb, te, tb, eb, strict=True)):
            print(f"{ell:5d} " + "".join(map(fortran, row)), file=file)


if __name__ == "__main__":
    main(sys.argv[1:])
