# modemix 0.1.0 made results/ from this. Never make it again: later versions must open it as it is.
nside: 4
mask: {ra: [0, 120], dec: [-70, -10]}
bins: [3, 6, 9]
buffer: 2
matrices: [binned, interp, function, full]
interp: {nodes: [4], exact_below: 0}
realizations: 3
receivers: [{name: a, fwhm: 60}]
observer: {flight: {ra: [0, 120], dec: [-70, -10], sweeps: 400, detectors: 4, sample_rate: 2}}
estimator: {theta_max: 40}
jobs: {columns: 20}
validation: {lcdm: 3}
data: {simulate: {noise: 1}}
