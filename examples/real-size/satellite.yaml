# The size of LiteBIRD: 15 bands on 70% of the sky.
#   python examples/real-size/make_mask.py
#   modemix plan examples/real-size/satellite.yaml
results: results-satellite
nside: 512
frame: galactic
lmax: 1000
mask: {path: gal70.fits, apodize: 5, taper: C2}
bins: {start: 2, width: 10, count: 90}
buffer: 50
estimator: {kind: master, purify_b: true}
matrices: [binned, interp]
receivers:
  - {name: b40, band: 40, fwhm: 70.5}
  - {name: b50, band: 50, fwhm: 58.5}
  - {name: b60, band: 60, fwhm: 51.1}
  - {name: b68, band: 68, fwhm: 47.1}
  - {name: b78, band: 78, fwhm: 43.8}
  - {name: b89, band: 89, fwhm: 41.5}
  - {name: b100, band: 100, fwhm: 37.8}
  - {name: b119, band: 119, fwhm: 33.6}
  - {name: b140, band: 140, fwhm: 30.8}
  - {name: b166, band: 166, fwhm: 28.9}
  - {name: b195, band: 195, fwhm: 28.6}
  - {name: b235, band: 235, fwhm: 24.7}
  - {name: b280, band: 280, fwhm: 22.5}
  - {name: b337, band: 337, fwhm: 20.9}
  - {name: b402, band: 402, fwhm: 17.9}
observer: {kind: python, function: "ring_means.py:reobserve"}
precision: 0.1
jobs: {memory: 8, receivers: all}
