# Snakemake reads this for every run, and modemix relies on it. Cluster settings go in ../slurm.

# An intermediate's path holds a fingerprint of all that it depends on. Snakemake's other
# triggers, such as a changed command, would only repeat finished re-observation.
rerun-triggers: [mtime, params]
# An output that exists is whole, even if its job or the head process was killed.
ignore-incomplete: true
keep-incomplete: true
keep-going: true
# Priorities already give the order, and the default scheduler starts a solver for each job.
scheduler: greedy
