stage = modemix.rule("reference")


rule reference:
    """Find the correction of the stand-in's matrices, and how far it holds."""
    input:
        spectra=stage.reads("work/reference_spectra/{fingerprint}/{draws}.npz"),
        averages=stage.reads("work/averages/{fingerprint}/{columns}.npz"),
        stamp=stage.reads("work/stamps/{product}.{fingerprint}"),
    output:
        stage.writes("reference/correction.fits"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    params:
        settings=stage.settings,
    shell:
        modemix.python + " -m modemix.stages reference >{log:q} 2>&1"
