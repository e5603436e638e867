# From a schedule to σ(r), before there are data. docs/schedules.md describes it.
#   snakemake --cores 2 --configfile examples/schedule.yaml
#   modemix fit results-schedule/bandpowers/bandpowers.fits
results: results-schedule
nside: 32
mask: {ra: [10, 80], dec: [-55, -15], apodize: 10, taper: C1, hits: observer}
bins: {start: 15, width: 15, count: 3}
bin_weights: dl
buffer: 36
aliasing: true
estimator: {kind: polspice, window: taper, sigma: 10, theta_max: 50, decouple: true}

matrices: [binned, interp]
interp: {exact_below: 4}
realizations: 8
sampling: stratified
control_variate: true

receivers:
  - {name: f150, band: 150, fwhm: 90}
observer:
  kind: timestream
  survey:
    schedule: schedule.txt
    detectors: 4
    field_of_view: 8
    scan_speed: 0.4
    speed_on_sky: true
    sample_rate: 0.25  # far below a real telescope's, which pixels of 1.8° allow
    plate_frequency: 0.027
  order: 3  # of the polynomial that each sweep loses
  splits: halves

validation: {lcdm: 32}
data: {simulate: {r: 0, noise: 2, split_signal: true}}

jobs: {columns: 32, receivers: all}
