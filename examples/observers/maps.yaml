# The skies are re-observed elsewhere. From the repository root:
#   modemix export examples/observers/maps.yaml
#   python examples/observers/ring_filter.py results-maps/export/manifest.json
#   snakemake --cores 2 --configfile examples/observers/maps.yaml
results: results-maps
observer:
  kind: maps
  template: "results-maps-observed/{receiver}/{sky}.fits"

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
