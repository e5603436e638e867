stage = modemix.rule("likelihood")


rule likelihood:
    """Write the bandpowers in the formats of Cobaya and BBPower."""
    input:
        bandpowers=stage.reads("bandpowers/bandpowers.fits"),
        stamp=stage.reads("work/stamps/{product}.{fingerprint}"),
    output:
        stage.writes("likelihood/cobaya/gaussian.dataset"),
    log:
        stage.log,
    resources:
        **stage.resources,
    params:
        settings=stage.settings,
    shell:
        modemix.python + " -m modemix.stages likelihood >{log:q} 2>&1"
