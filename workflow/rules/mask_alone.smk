stage = modemix.rule("mask_alone")


rule mask_alone:
    """Take the spectra of a batch's skies through the mask alone, for the control variate."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
    output:
        stage.writes("work/controls/{fingerprint}/{batch}.npz"),
    log:
        stage.log,
    priority: modemix.priority(0)
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages mask_alone {wildcards.batch} >{log:q} 2>&1"
