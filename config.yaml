# The paper's analysis on a simulated SPIDER-like flight of 12 days, at a quarter of its resolution.
# Every key has a default. `make docs` lists them all, in site/config.html.
results: results
seed: 1
nside: 128
mask: {ra: [18, 80], dec: [-55, -15]}
bins: {start: 8, width: 25, count: 12}
buffer: 76  # up to ℓ = 383, the last that nside 128 holds
aliasing: true  # and the power that its pixels fold down from above that
fiducial: lcdm

matrices: [binned, interp, function]  # add full for every column
precision: 0.1  # their error, in σ of one sky: modemix chooses the skies that reach it

receivers:
  - {name: r1, band: 95, fwhm: 41}
  - {name: r2, band: 95, fwhm: 41}
  - {name: r3, band: 95, fwhm: 41}
  - {name: r4, band: 150, fwhm: 29}
  - {name: r5, band: 150, fwhm: 29}
  - {name: r6, band: 150, fwhm: 29}
observer:
  kind: timestream
  flight: {sweeps: null, detectors: 400, sample_rate: 30, flag_pairs: true}
estimator: {kind: polspice, window: taper, sigma: 10, theta_max: 50, decouple: true}

data: {simulate: {sky: lcdm, noise: 20, split_signal: true}}

jobs: {columns: 8, receivers: all}
