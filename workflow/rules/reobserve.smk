stage = modemix.rule("reobserve")


rule reobserve:
    """Pass a batch of skies through one receiver."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
        skies=ancient(stage.reads("work/skies/{fingerprint}/{batch}.npz")),
        coadd_weights=ancient(stage.reads("work/shares/{fingerprint}/shares.npz")),
        coverage=ancient(stage.reads("work/coverage/{receiver}/coverage.npz")),
        first_check=ancient(stage.reads("work/checks/{receiver}/check.npz")),
    output:
        (list if modemix.run.config.keeps_maps else temp)(
            stage.writes("work/{maps_or_kept}/{receiver}/{batch}.{modes}.npz")
        ),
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
            " {wildcards.receiver} {wildcards.batch} {wildcards.modes}"
            " --threads {threads} --ranks {params.ranks} >{log:q} 2>&1"
        )
