stage = modemix.rule("average")


rule average:
    """Average the draws of each column in a set."""
    input:
        spectra=ancient(stage.reads("work/spectra/{fingerprint}/{batch}.npz")),
        controls=ancient(stage.reads("work/controls/{fingerprint}/{batch}.npz")),
        rounds=ancient(stage.waits_for("work/rounds/{fingerprint}/{round}.npz", checkpoints)),
    output:
        stage.writes("work/averages/{fingerprint}/{columns}.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        (
            modemix.python + " -m modemix.stages average"
            " {wildcards.fingerprint} {wildcards.columns} >{log:q} 2>&1"
        )
