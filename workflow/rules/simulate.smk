# Inputs are `ancient`: the outputs' folders are named by all that they depend on, so a newer
# input is never a reason to simulate again.


rule cover:
    """Find where one receiver looks, and at which angles."""
    output:
        paths.coverage("{tag}"),
    log:
        paths.log("cover", "{tag}"),
    priority: modemix.first
    resources:
        **needs("cover"),
    shell:
        job("cover", "{wildcards.tag}")


rule weigh:
    """Share each band's map among its receivers, and make sure that they cover the mask."""
    input:
        ancient(inputs.weigh()),
    output:
        paths.shares,
    log:
        paths.log("weigh"),
    priority: modemix.first
    resources:
        **needs("weigh"),
    shell:
        job("weigh")


rule check:
    """Try a user's observer on a few skies."""
    output:
        paths.check("{tag}"),
    log:
        paths.log("check", "{tag}"),
    priority: modemix.first
    resources:
        **needs("check"),
    shell:
        job("check", "{wildcards.tag}")


rule synfast:
    """Draw the a_ℓm of a batch of skies."""
    output:
        temp(paths.skies("{batch}")),
    log:
        paths.log("synfast", "{batch}"),
    priority: modemix.priority(0)
    resources:
        **needs("synfast"),
    shell:
        job("synfast", "{wildcards.batch}")


rule reobserve:
    """Pass a batch of skies through one receiver."""
    input:
        ancient(lambda wildcards: inputs.reobserve(**wildcards)),
    output:
        (str if paths.config.keeps_maps else temp)(
            paths.maps("{tag}", "{batch}", "{modes}")
        ),
    log:
        paths.log("reobserve", "{tag}", "{batch}", "{modes}"),
    priority: modemix.priority(1)
    threads: paths.config.jobs.threads
    resources:
        **needs("reobserve"),
    params:
        launcher=modemix.launcher,
        ranks=modemix.ranks,
    shell:
        "{params.launcher} " + job(
            "reobserve",
            "{wildcards.tag} {wildcards.batch} {wildcards.modes}",
            ranks="{params.ranks}",
        )


rule spectra:
    """Co-add the receivers of each band, and take the spectra of every draw."""
    input:
        ancient(lambda wildcards: inputs.spectra(**wildcards)),
    output:
        paths.spectra("{batch}"),
    log:
        paths.log("spectra", "{batch}"),
    priority: modemix.priority(2)
    resources:
        **needs("spectra"),
    shell:
        job("spectra", "{wildcards.batch}")
