stage = modemix.rule("check")


rule check:
    """Try a user's observer on a few skies, and time it."""
    output:
        stage.writes("work/checks/{receiver}/check.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages check {wildcards.receiver} >{log:q} 2>&1"
