# From those spectra to matrices, and their test.


include: "average.smk"
include: "matrix.smk"
include: "validate.smk"
