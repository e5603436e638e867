# A simulated telescope on the ground, with a spinning half-wave plate and a typical chain of
# filters. It is no experiment's data or schedule. docs/filters.md describes the filters.
#   snakemake --cores 2 --configfile examples/ground.yaml
results: results-ground
nside: 64
mask: {ra: [5, 85], dec: [-60, -10]}
bins: {start: 15, width: 15, count: 8}
buffer: 57  # up to ℓ = 191, the last that nside 64 holds

matrices: [binned, interp]
realizations: 32
sampling: stratified
control_variate: true
interp: {exact_below: 12}

receivers:
  - {name: telescope, band: 93, fwhm: 30}
observer:
  kind: timestream
  survey:
    ra: [5, 85]
    dec: [-60, -10]
    detectors: 8
    field_of_view: 8
    scan_speed: 0.5
    sample_rate: 1  # far below a real telescope's, which pixels of 55′ allow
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
estimator: {kind: polspice, window: taper, sigma: 10, theta_max: 50, decouple: true}

validation: {lcdm: 96, dust: 96}
data: {simulate: {sky: lcdm, noise: 5, split_signal: true}}

jobs: {columns: 8, realizations: 96, receivers: all}
