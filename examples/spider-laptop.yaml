# The flight of examples/spider.yaml on a laptop: 2 cores and 8 GB. The flight is simulated.
#   snakemake --cores 2 --configfile examples/spider-laptop.yaml
# For the full matrix, add full to matrices.
results: results-spider-laptop
nside: 512
lmax: 800
matrices: [binned, interp, function]
precision: 0.1
observer:
  kind: timestream
  flight: {days: 12, sweeps: null, detectors: 400, sample_rate: 119}
jobs: {memory: 4, receivers: all}
