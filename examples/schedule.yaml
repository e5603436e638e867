# From a schedule to σ(r), before there are data. docs/schedules.md describes it.
#   snakemake --cores 2 --configfile examples/schedule.yaml
#   modemix fit results-schedule/bandpowers/bandpowers.fits
results: results-schedule
nside: 64
mask: {ra: [10, 80], dec: [-55, -15], apodize: 10, taper: C1, hits: observer}
bins: {start: 20, width: 20, count: 5}
bin_weights: dl
buffer: 40
estimator: {kind: master, purify_b: true, iterations: 3}

matrices: [binned]
realizations: 16
sampling: stratified
control_variate: true

receivers:
  - {name: f150, band: 150, fwhm: 30}
observer:
  kind: timestream
  survey:
    schedule: schedule.txt
    detectors: 8
    field_of_view: 8
    scan_speed: 0.4
    speed_on_sky: true
    sample_rate: 0.5  # far below a real telescope's, which pixels of 55′ allow
    demodulated: true
  filters:
    - {kind: ground, order: 10}
    - {kind: polynomial, order: 1, abscissa: time}
  splits: halves

data: {simulate: {r: 0, noise: 2, split_signal: true}}

jobs: {columns: 12, receivers: all}
