# Your cluster: the account, the partition and the MPI launcher are set here and nowhere else.
default-resources:
  # Left out, they are SLURM's defaults for you. Both pairs of quotes are needed.
  # slurm_account: "'my-allocation'"
  # slurm_partition: "'compute'"
  mem_mb: 1000
  runtime: 10  # the least that a job asks for, in minutes; each asks for more by its size

# To share each re-observation job among MPI ranks, choose the launcher by your MPI library.
# docs/clusters.md has other launchers, and shows how to fill whole nodes.
# set-resources:
#   reobserve:
#     mpi: "'srun --mpi=pmix'"  # Open MPI, which conda installs
#     # mpi: "'srun --mpi=pmi2'"  # MPICH, which modemix[mpich] installs
#     tasks: 4  # ranks in all; for several nodes, give nodes and tasks_per_node instead

executor: slurm
jobs: 200  # at a time; this also bounds the temporary maps on disk
retries: 2  # each with more memory and time
latency-wait: 60
# With sacct, a cancelled job hangs the run.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
seconds-between-status-checks: 5
