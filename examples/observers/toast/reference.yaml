# TOAST as a slow pipeline with a ground filter, and the built-in polynomial filter as its stand-in.
# From the repository root:
#   python examples/observers/toast/slow_pipeline.py
#   snakemake --cores 2 --configfile examples/observers/toast/reference.yaml
results: results-toast-reference
observer:
  kind: timestream
  pointing: "results-toast-inputs/slow-{receiver}.h5"
  order: 3
  abscissa: time
reference:
  observer:
    kind: python
    function: examples/observers/toast/slow_pipeline.py:reobserve
  realizations: 20  # 60 maps

nside: 16
mask: {ra: [34, 62], dec: [-60, -14]}
bins: {start: 8, width: 10, count: 3}
buffer: 10
matrices: [binned, full]
sampling: stratified
receivers: [{name: telescope, band: 150, fwhm: 60}]
estimator: {kind: polspice, sigma: 10, theta_max: 30}
jobs: {columns: 50, receivers: all}
validation: {}
