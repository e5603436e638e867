stage = modemix.rule("weigh")


rule weigh:
    """Weight each receiver in its band's map, and make sure that they cover the mask."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
        coverage=ancient(stage.reads("work/coverage/{receiver}/coverage.npz")),
    output:
        stage.writes("work/shares/{fingerprint}/shares.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages weigh >{log:q} 2>&1"
