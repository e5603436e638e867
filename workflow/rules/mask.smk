stage = modemix.rule("mask")


rule mask:
    """Make a large mask, its harmonics and its kernels, once for all the other jobs."""
    output:
        stage.writes("work/masks/{fingerprint}/mask.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages mask >{log:q} 2>&1"
