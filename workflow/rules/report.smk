rule report:
    """Draw the figures, and put them on one page with the verdict."""
    input:
        inputs.products(),
        paths.stamp("report"),
    output:
        report(paths.report, category="Report"),
        report(
            directory(paths.results / "figures"),
            patterns=["{name}.png"],
            category="Figures",
        ),
    log:
        paths.log("report"),
    resources:
        **needs("report"),
    params:
        settings=paths.product_prints["report"],
    shell:
        job("report")
