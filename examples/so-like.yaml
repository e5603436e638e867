# A B-mode analysis as ground telescopes make it today, from the timestream filters through to r:
# CAR maps, a tapered mask times the hits, and MASTER with pure B. The survey is simulated, and is no
# experiment's data or schedule.
#   snakemake --cores 2 --configfile examples/so-like.yaml
#   modemix fit results-so-like/bandpowers/bandpowers.fits
results: results-so-like
geometry: {resolution: 60, ra: [-15, 105], dec: [-75, 5]}  # for your own maps, name one of them
lmax: 170
mask: {ra: [5, 85], dec: [-60, -10], apodize: 10, taper: C1, hits: observer}
bins: {start: 15, width: 15, count: 8}
bin_weights: dl
buffer: 36
estimator: {kind: master, purify_b: true, iterations: 3}

matrices: [binned, interp]
realizations: 32
sampling: stratified
control_variate: true
interp: {exact_below: 8}

receivers:
  - {name: f093, band: 93, fwhm: 30}
  - {name: f225, band: 225, fwhm: 15}
observer:
  kind: timestream
  survey:
    ra: [5, 85]
    dec: [-60, -10]
    detectors: 8
    field_of_view: 8
    scan_speed: 0.5
    sample_rate: 0.5  # far below a real telescope's, which pixels of 1° allow
    demodulated: true  # the filters then act on I, Q and U
  filters:
    - {kind: common_mode, stokes: I}
    - joint:
        - {kind: ground, order: 10}
        - {kind: plate, harmonics: 3}
    - {kind: polynomial, order: 9, abscissa: time, stokes: I}
    - {kind: polynomial, order: 1, abscissa: time, stokes: QU}
    - {kind: highpass, frequency: 0.005, width: 0.005}
  splits: halves

validation: {lcdm: 96}
data: {simulate: {r: 0.03, dust: 5, noise: 2, split_signal: true}}

jobs: {columns: 12, realizations: 96, receivers: all}
