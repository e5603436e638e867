stage = modemix.rule("split_skies")


rule split_skies:
    """Pass noiseless skies through each of a band's splits."""
    input:
        mask=ancient(stage.reads("work/masks/{fingerprint}/mask.npz")),
        first_check=ancient(stage.reads("work/checks/{receiver}/check.npz")),
    output:
        stage.writes("work/split_skies/{fingerprint}/{band}.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages split_skies -- {wildcards.band:q} >{log:q} 2>&1"
