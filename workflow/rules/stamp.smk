stamps = modemix.run.stamp

for product in stamps.fingerprints:

    rule:
        """Write work/stamps/{product}.{fingerprint}, to note that a product's settings changed."""
        name:
            f"stamp_{product}"
        output:
            stamps.output(product),
        log:
            stamps.log(product),
        priority: modemix.first
        localrule: True
        params:
            product=product,
        shell:
            modemix.python + " -m modemix.stages stamp {params.product} >{log:q} 2>&1"
