stage = modemix.rule("leakage")


rule leakage:
    """Pass the temperature template through one receiver."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
        coadd_weights=ancient(stage.reads("work/shares/{fingerprint}/shares.npz")),
        coverage=ancient(stage.reads("work/coverage/{receiver}/coverage.npz")),
        first_check=ancient(stage.reads("work/checks/{receiver}/check.npz")),
    output:
        stage.writes("work/leakage/{receiver}/leakage.npz"),
    log:
        stage.log,
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages leakage {wildcards.receiver} >{log:q} 2>&1"
