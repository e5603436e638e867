stage = modemix.rule("validate")


rule validate:
    """Compare the matrices' predictions with independent skies."""
    input:
        matrices=stage.reads("matrices/{pair}/{kind}.fits"),
        averages=stage.reads("work/averages/{fingerprint}/{columns}.npz"),
        stamp=stage.reads("work/stamps/{product}.{fingerprint}"),
    output:
        stage.writes("validation/validation.json"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    params:
        settings=stage.settings,
    shell:
        modemix.python + " -m modemix.stages validate >{log:q} 2>&1"
