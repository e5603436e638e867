stage = modemix.rule("reference_spectra")


rule reference_spectra:
    """Pass some of the reference's draws through the stand-in, and take all their spectra."""
    input:
        real_maps=ancient(stage.reads("work/reference_maps/{receiver}/{draw}.npz")),
        first_check=ancient(stage.reads("work/checks/{receiver}/check.npz")),
    output:
        stage.writes("work/reference_spectra/{fingerprint}/{draws}.npz"),
    log:
        stage.log,
    wildcard_constraints:
        draws=r"\d+-\d+",
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        (
            f"{modemix.python} -m modemix.stages reference_spectra"
            " {wildcards.fingerprint} {wildcards.draws} >{log:q} 2>&1"
        )
