stage = modemix.rule("bandpowers")


rule bandpowers:
    """Take the cross-spectra between splits, correct their mean, and find its errors."""
    input:
        matrices=stage.reads("matrices/{pair}/{kind}.fits"),
        test_skies=stage.reads("work/spectra/{fingerprint}/{batch}.npz"),
        simulated_splits=stage.reads("work/splits/{fingerprint}/splits.npz"),
        leakage=stage.reads("work/leakage/{receiver}/leakage.npz"),
        split_skies=stage.reads("work/split_skies/{fingerprint}/{band}.npz"),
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
