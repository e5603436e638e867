# examples/spider.yaml with every column simulated. It shares that run's folder, and so its work.
# The two commented settings give smaller errors for less time, in jobs of 5 GB.
results: results-spider
nside: 512
lmax: 800
matrices: [binned, interp, function, full]
realizations: 100
sampling: gaussian  # stratified
observer:
  kind: timestream
  flight: {days: 12, sweeps: null, detectors: 400, sample_rate: 119}
validation: {lcdm: 500, dust: 300}
jobs: {columns: 1, realizations: 100, modes: 3}  # columns: 3
