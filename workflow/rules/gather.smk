rule average:
    """Average the draws of a set of columns."""
    input:
        ancient(lambda wildcards: inputs.average(wildcards.gather)),
    output:
        paths.work / "averages" / "{fingerprint}" / "{gather}.npz",
    log:
        paths.log("average", "{fingerprint}", "{gather}"),
    priority: modemix.first
    resources:
        **needs("average"),
    shell:
        job("average", "{wildcards.fingerprint}", "{wildcards.gather}")


rule matrix:
    """Build one kind of matrix for every pair of bands."""
    input:
        lambda wildcards: inputs.matrix(wildcards.kind),
    output:
        [paths.matrix(pair, "{kind}") for pair in paths.config.pairs],
    log:
        paths.log("matrix", "{kind}"),
    priority: modemix.first
    resources:
        **needs("matrix"),
    params:
        settings=lambda wildcards: paths.product_prints[wildcards.kind],
    shell:
        job("matrix", "{wildcards.kind}")


rule validate:
    """Compare the matrices' predictions with independent skies."""
    input:
        lambda wildcards: inputs.validate(),
    output:
        paths.validation,
    log:
        paths.log("validate"),
    priority: modemix.first
    resources:
        **needs("validate"),
    params:
        settings=paths.product_prints.get("validation"),
    shell:
        job("validate")
