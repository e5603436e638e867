stage = modemix.rule("reobserve")


rule reobserve:
    """Draw a batch of skies, pass them through every receiver, and take their spectra."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
        coadd_weights=ancient(stage.reads("work/shares/{fingerprint}/shares.npz")),
        coverage=ancient(stage.reads("work/coverage/{receiver}/coverage.npz")),
        first_check=ancient(stage.reads("work/checks/{receiver}/check.npz")),
    output:
        stage.writes("work/spectra/{fingerprint}/{batch}.npz"),
    log:
        stage.log,
    priority: modemix.priority(1)
    threads: modemix.run.config.jobs.threads
    resources:
        **stage.shared_resources,
    params:
        launcher=stage.launcher,
        ranks=stage.ranks,
    shell:
        (
            f"{{params.launcher}} {modemix.python} -m modemix.stages reobserve"
            " {wildcards.batch} --threads {threads} --ranks {params.ranks} >{log:q} 2>&1"
        )
