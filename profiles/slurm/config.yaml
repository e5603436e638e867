# Your cluster: the account, the partition and the MPI launcher are set here and nowhere else.
default-resources:
  # Left out, they are SLURM's defaults for you. Both pairs of quotes are needed.
  # slurm_account: "'my-allocation'"
  # slurm_partition: "'compute'"
  mem_mb: 1000
  runtime: 10

# To share each re-observation job among MPI ranks:
# set-resources:
#   reobserve:
#     mpi: "'srun --mpi=pmi2'"
#     tasks: 4

executor: slurm
jobs: 200  # at a time; this also bounds the temporary maps on disk
retries: 2  # each with more memory and time
latency-wait: 60
# With sacct, a cancelled job hangs the run.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
seconds-between-status-checks: 5
