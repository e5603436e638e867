stage = modemix.rule("spectra")


rule spectra:
    """Co-add the receivers of each band, and take the spectra of every draw."""
    input:
        maps=ancient(stage.reads("work/{maps_or_kept}/{receiver}/{batch}.{modes}.npz")),
        coadd_weights=ancient(stage.reads("work/shares/{fingerprint}/shares.npz")),
    output:
        stage.writes("work/spectra/{fingerprint}/{batch}.npz"),
    log:
        stage.log,
    priority: modemix.priority(2)
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages spectra {wildcards.batch} >{log:q} 2>&1"
