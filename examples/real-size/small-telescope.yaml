# The size of a Simons Observatory small telescope, with a simulated survey. Look at its cost first:
#   modemix plan examples/real-size/small-telescope.yaml
results: results-small-telescope
geometry: {resolution: 5, dec: [-70, 20]}
lmax: 900
mask: {ra: [-50, 100], dec: [-58, -8], apodize: 10, taper: C1}
bins: {start: 30, width: 15, count: 52}
bin_weights: dl
buffer: 50
estimator: {kind: master, purify_b: true, iterations: 3}
matrices: [binned, interp]
receivers:
  - {name: f090, band: 93, fwhm: 30}
  - {name: f150, band: 145, fwhm: 17}
observer:
  kind: timestream
  survey:
    ra: [-50, 100]
    dec: [-58, -8]
    observations: 1008
    hours: 1
    detectors: 3000
    field_of_view: 35
    scan_speed: 1
    sample_rate: 10
    plate_frequency: 2
    demodulated: true
  filters:
    - {kind: common_mode, stokes: I}
    - joint:
        - {kind: ground, order: 10}
        - {kind: plate, harmonics: 3}
    - {kind: polynomial, order: 9, abscissa: time, stokes: I}
    - {kind: polynomial, order: 1, abscissa: time, stokes: QU}
    - {kind: highpass, frequency: 0.005, width: 0.005}
  thin: auto
precision: 0.1
jobs: {memory: 8, receivers: all}
