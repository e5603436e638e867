stage = modemix.rule("cover")


rule cover:
    """Find which pixels one receiver sees, and at which polarization angles."""
    output:
        stage.writes("work/coverage/{receiver}/coverage.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages cover {wildcards.receiver} >{log:q} 2>&1"
