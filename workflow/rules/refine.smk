stage = modemix.rule("refine")


checkpoint refine:
    """Find the error that a round's columns leave, and choose the next round's, if it needs one."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
        spectra=ancient(stage.reads("work/spectra/{fingerprint}/{batch}.npz")),
        controls=ancient(stage.reads("work/controls/{fingerprint}/{batch}.npz")),
    output:
        stage.writes("work/rounds/{fingerprint}/{round}.npz"),
    log:
        stage.log,
    wildcard_constraints:
        round=r"\d+",
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages refine {wildcards.round} >{log:q} 2>&1"
