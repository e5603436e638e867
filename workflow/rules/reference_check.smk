stage = modemix.rule("reference_check")


rule reference_check:
    """Try the real pipeline once, and make its maps of an empty sky."""
    output:
        stage.writes("work/reference_checks/{receiver}/check.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages reference_check {wildcards.receiver} >{log:q} 2>&1"


# It runs the same pipeline.
modemix.share_settings("reference_maps", "reference_check")
