# sotodlib as the real pipeline, and its imported pointing with the same filters as the stand-in.
# From the repository root:
#   python examples/observers/sotodlib/preprocess.py
#   snakemake --cores 2 --configfile examples/observers/sotodlib/reference.yaml
results: results-sotodlib
observer:
  kind: timestream
  pointing: results-sotodlib-inputs/pointing.h5
  filters:
    - {kind: demodulate, width: 0.1, decimate: 1}
    - {kind: ground, bins: 100, interpolate: true, flags: map,
       prefilter: 0.005, taper_ends: 8, taper_flags: 1}
    - {kind: polynomial, order: 1, abscissa: time, method: quadrature}
    - {kind: counter_1_over_f, stokes: QU}
reference:
  observer:
    kind: python
    function: examples/observers/sotodlib/preprocess.py:reobserve
  realizations: 4  # 12 maps

nside: 32
mask: {ra: [34, 62], dec: [-60, -24]}
bins: {start: 8, width: 15, count: 4}
buffer: 0
matrices: [binned]
realizations: 2
receivers: [{name: telescope, band: 150, fwhm: 60}]
estimator: {kind: polspice, sigma: 10, theta_max: 30}
validation: {}
