# Each rule has a file here, and a module under modemix/stages. Its paths are under
# the results folder. Intermediates are `ancient` inputs: their folders are named by all that they
# depend on, so a newer one is never a reason to simulate again.

from modemix.planning.batches import BATCH_PATTERN


wildcard_constraints:
    batch=BATCH_PATTERN,
    receiver=r"[\w-]+",
    modes="[TEBS]+",
    kind="binned|interp|full|function",
    pair="[^/]+",
    columns="bins|interp|full|aliased|tests",
    fingerprint="[0-9a-f]+",


include: "stamp.smk"
