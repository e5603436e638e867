stage = modemix.rule("reference_maps")


rule reference_maps:
    """Have the real pipeline make one receiver's maps of one draw."""
    input:
        check=ancient(stage.reads("work/reference_checks/{receiver}/check.npz")),
    output:
        stage.writes("work/reference_maps/{receiver}/{draw}.npz"),
    log:
        stage.log,
    wildcard_constraints:
        draw=r"\d+",
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        (
            f"{modemix.python} -m modemix.stages reference_maps"
            " {wildcards.receiver} {wildcards.draw} >{log:q} 2>&1"
        )
