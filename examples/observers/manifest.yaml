# A program runs once for each batch of maps. From the repository root:
#   snakemake --cores 2 --configfile examples/observers/manifest.yaml
results: results-manifest
observer:
  kind: command
  command: "{python} examples/observers/ring_filter.py {manifest}"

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
