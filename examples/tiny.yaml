# The whole chain at low resolution, in under a minute.
#   snakemake --cores 2 --configfile examples/tiny.yaml
results: results-tiny
nside: 32
bins: {start: 8, width: 12, count: 4}
buffer: 24
realizations: 64
sampling: stratified
interp: {exact_below: 20}
receivers:
  - {name: r1, band: 95, fwhm: 41}
  - {name: r2, band: 150, fwhm: 29}
observer: {kind: timestream, flight: {sweeps: 200, detectors: 12, sample_rate: 20}}
validation: {lcdm: 200, dust: 200}
jobs: {columns: 30}
