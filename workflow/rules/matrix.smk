stage = modemix.rule("matrix")


rule matrix:
    """Build one kind of matrix for one pair of bands."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
        averages=stage.reads("work/averages/{fingerprint}/{columns}.npz"),
        correction=stage.reads("reference/correction.fits"),
        stamp=stage.reads("work/stamps/{product}.{fingerprint}"),
    output:
        stage.writes("matrices/{pair}/{kind}.fits"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    params:
        settings=stage.settings,
    shell:
        (
            modemix.python + " -m modemix.stages matrix"
            " -- {wildcards.kind} {wildcards.pair:q} >{log:q} 2>&1"
        )
