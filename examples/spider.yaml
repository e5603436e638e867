# The recipe of Leung et al. at flight size, on a simulated SPIDER-like flight. For a cluster:
#   modemix plan examples/spider.yaml
#   snakemake --profile slurm --configfile examples/spider.yaml
#
# From the paper: six receivers in two bands, the fifth-order filter, the 12 bins, the nodes,
# the buffer, 100 Gaussian skies, and 500 and 300 test skies.
# Our assumptions: nside and lmax, the box for a mask, the taper window, the scan, and
# its 12 days × 400 detectors × 119 Hz × 6 receivers = 3e11 samples.
results: results-spider
nside: 512
lmax: 800
matrices: [binned, interp, function]
realizations: 100
sampling: gaussian
observer:
  kind: timestream
  flight: {days: 12, sweeps: null, detectors: 400, sample_rate: 119}
validation: {lcdm: 500, dust: 300}
jobs: {columns: 1, realizations: 100, modes: 3}
