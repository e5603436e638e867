# The observation matrix of pipeline.py. From the repository root:
#   python examples/observers/toast/prepare.py
#   snakemake --cores 2 --configfile examples/observers/toast/matrix.yaml
results: results-toast-matrix
observer:
  kind: matrix
  path: results-toast-inputs/toast_obs_matrix.npz
  ordering: nested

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
