# The size of SPT-3G's main field. Its pipeline reads whole rings, so skies are drawn on those alone.
#   modemix plan examples/real-size/large-telescope.yaml
results: results-large-telescope
nside: 2048
lmax: 4000
mask: {ra: [-50, 50], dec: [-70, -42], apodize: 1, taper: C2}
bins: {start: 300, width: 50, count: 70}
buffer: 200
estimator: {kind: master}
matrices: [binned, interp]
receivers:
  - {name: f095, band: 95, fwhm: 1.6}
  - {name: f150, band: 150, fwhm: 1.2}
  - {name: f220, band: 220, fwhm: 1.0}
observer: {kind: python, function: "ring_means.py:reobserve", region: {ra: [0, 360], dec: [-70, -42]}}
precision: 0.1
jobs: {memory: 12, receivers: all}
