stage = modemix.rule("synfast")


rule synfast:
    """Draw the a_ℓm of a batch of skies."""
    output:
        temp(stage.writes("work/skies/{fingerprint}/{batch}.npz")),
    log:
        stage.log,
    priority: modemix.priority(0)
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages synfast {wildcards.batch} >{log:q} 2>&1"
