# From split maps to corrected bandpowers.

if modemix.run.config.data:

    include: "simulate_data.smk"
    include: "leakage.smk"
    include: "bandpowers.smk"
