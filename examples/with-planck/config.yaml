# A filtered telescope of two bands, beside two half-missions at 353 GHz and one map at 23 GHz.
# All maps are simulated: make them with `python examples/with-planck/make_maps.py`.
results: results-with-planck
nside: 32
mask: {ra: [0, 110], dec: [-65, -5], apodize: 10}
bins: {start: 12, width: 12, count: 4}
buffer: 36
aliasing: true
matrices: [binned, interp]
precision: {sigma: 0.1, noise: 6}
validation: {lcdm: 192}
estimator: master

observer:
  kind: python
  function: "telescope.py:observe"
  splits: 4
  region: {ra: [325, 145], dec: [-80, 12]}
receivers:
  - {name: low, band: 95, fwhm: 180}
  - {name: high, band: 150, fwhm: 150}
  - {name: dust, band: 353, fwhm: 130, observer: identity, bandpass: 353.txt}
  - {name: synchrotron, band: 23, fwhm: 160, observer: identity}

data:
  splits:
    95: maps/95-?.fits
    150: maps/150-?.fits
    353: maps/353-?.fits  # nside 64, Galactic, in MJy/sr
    23: maps/23-?.fits  # nside 64, Galactic, in mK_RJ
  dust: 5
  synchrotron: 1.5

jobs: {columns: 16, receivers: all}
