# From those spectra to matrices, and their test.

if modemix.run.config.is_adaptive:

    include: "refine.smk"


include: "average.smk"
include: "matrix.smk"
include: "validate.smk"


if modemix.run.config.reference:

    include: "reference_check.smk"
    include: "reference_maps.smk"
    include: "reference_spectra.smk"
    include: "reference.smk"
