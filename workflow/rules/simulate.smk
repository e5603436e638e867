# From the config to the spectra of re-observed skies.


include: "coverage.smk"
include: "first_check.smk"
include: "coadd_weights.smk"
include: "synfast.smk"
include: "reobserve.smk"
include: "spectra.smk"
