# From split maps to corrected bandpowers, and files for likelihood codes.

if modemix.run.config.data:

    include: "simulate_data.smk"
    include: "leakage.smk"
    include: "split_skies.smk"
    include: "bandpowers.smk"
    include: "likelihood.smk"
