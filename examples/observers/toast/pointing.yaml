# TOAST's pointing through the built-in filter and mapmaker. From the repository root:
#   python examples/observers/toast/prepare.py
#   snakemake --cores 2 --configfile examples/observers/toast/pointing.yaml
results: results-toast-pointing
observer:
  kind: timestream
  pointing: "results-toast-inputs/pointing-{receiver}.h5"
  order: 3
  abscissa: time
  rcond: 1.0e-3

nside: 16
mask: {ra: [30, 66], dec: [-64, -10]}
bins: {start: 8, width: 10, count: 3}
buffer: 0
matrices: [binned]
realizations: 2
receivers: [{name: telescope, band: 150, fwhm: 60}]
estimator: {kind: polspice, sigma: 10, theta_max: 30}
jobs: {columns: 4}
validation: {}
