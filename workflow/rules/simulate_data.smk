stage = modemix.rule("simulate_data")


rule simulate_data:
    """Make noisy split maps with the built-in flight."""
    output:
        stage.writes("work/splits/{fingerprint}/splits.npz"),
    log:
        stage.log,
    priority: modemix.first
    resources:
        **stage.resources,
    shell:
        modemix.python + " -m modemix.stages simulate_data >{log:q} 2>&1"
