from modemix.planning.batches import BATCH_PATTERN

paths, inputs, needs, job = modemix.run, modemix.inputs, modemix.resources, modemix.job


wildcard_constraints:
    batch=BATCH_PATTERN,
    tag=r"[\w-]+",
    modes="[TEBS]+",
    kind="binned|interp|full|function",
    gather="bins|interp|full|tests",
    fingerprint="[0-9a-f]+",


for product in paths.product_prints:

    rule:
        """Note that a product's settings changed. Its name stays, so Snakemake cannot tell."""
        name:
            f"stamp_{product}"
        output:
            paths.stamp(product),
        log:
            paths.log("stamp", product),
        priority: modemix.first
        localrule: True
        params:
            product=product,
        shell:
            job("stamp", "{params.product}")
