# A program runs once for each map. From the repository root:
#   snakemake --cores 2 --configfile examples/observers/command.yaml
results: results-command
observer:
  kind: command
  command: "{python} examples/observers/ring_filter.py {input} {output} {receiver}"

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
