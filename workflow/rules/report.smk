stage = modemix.rule("report")


rule report:
    """Draw the figures, and put them on one page with the verdict."""
    input:
        matrices=stage.reads("matrices/{pair}/{kind}.fits"),
        validation=stage.reads("validation/validation.json"),
        bandpowers=stage.reads("bandpowers/bandpowers.fits"),
        stamp=stage.reads("work/stamps/{product}.{fingerprint}"),
    output:
        report(stage.writes("report.html"), category="Report"),
        report(
            directory(modemix.run.report.figures),
            patterns=["{name}.png"],
            category="Figures",
        ),
    log:
        stage.log,
    resources:
        **stage.resources,
    params:
        settings=stage.settings,
    shell:
        modemix.python + " -m modemix.stages report >{log:q} 2>&1"
