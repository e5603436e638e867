if paths.config.data:

    rule simulate_data:
        """Make noisy split maps with the built-in flight."""
        output:
            paths.simulated_splits,
        log:
            paths.log("simulate_data"),
        priority: modemix.first
        resources:
            **needs("simulate_data"),
        shell:
            job("simulate_data")

    rule leakage:
        """Pass the temperature template through one receiver."""
        input:
            ancient(lambda wildcards: inputs.leakage(**wildcards)),
        output:
            paths.leakage("{tag}"),
        log:
            paths.log("leakage", "{tag}"),
        resources:
            **needs("leakage"),
        shell:
            job("leakage", "{wildcards.tag}")

    rule bandpowers:
        """Take the cross-spectra between splits, and correct their mean."""
        input:
            inputs.bandpowers(),
        output:
            paths.bandpowers,
        log:
            paths.log("bandpowers"),
        priority: modemix.first
        resources:
            **needs("bandpowers"),
        params:
            settings=paths.product_prints["bandpowers"],
        shell:
            job("bandpowers")
