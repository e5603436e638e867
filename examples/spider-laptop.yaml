# The flight of examples/spider.yaml on a laptop: 2 cores and 8 GB. The flight is simulated.
#   snakemake --cores 2 --configfile examples/spider-laptop.yaml
# For the full matrix, add full to matrices.
results: results-spider-laptop
nside: 512
lmax: 800
matrices: [binned, interp, function]
realizations: 64
sampling: stratified
control_variate: true
observer:
  kind: timestream
  flight: {days: 12, sweeps: null, detectors: 400, sample_rate: 119}
  thin: auto
validation: {lcdm: 128, dust: 128}
jobs: {columns: 8, realizations: 64, receivers: all}
