stage = modemix.rule("bandpowers")


rule bandpowers:
    """Take the cross-spectra between splits, and correct their mean."""
    input:
        matrices=stage.reads("matrices/{pair}/{kind}.fits"),
        simulated_splits=stage.reads("work/splits/{fingerprint}/splits.npz"),
        leakage=stage.reads("work/leakage/{receiver}/leakage.npz"),
        coadd_weights=stage.reads("work/shares/{fingerprint}/shares.npz"),
        stamp=stage.reads("work/stamps/{product}.{fingerprint}"),
    output:
        stage.writes("bandpowers/bandpowers.fits"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    params:
        settings=stage.settings,
    shell:
        modemix.python + " -m modemix.stages bandpowers >{log:q} 2>&1"
