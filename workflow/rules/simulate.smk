# From the config to the spectra of re-observed skies.


include: "mask.smk"
include: "coverage.smk"
include: "first_check.smk"
include: "coadd_weights.smk"
include: "mask_alone.smk"


if modemix.run.snapshot.in_one_step:

    include: "one_step.smk"

else:

    include: "synfast.smk"
    include: "reobserve.smk"
    include: "spectra.smk"
