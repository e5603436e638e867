"""Before any job: what is simulated, in which batches, at what cost, and whether it can work."""
