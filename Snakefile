"""modemix: transfer matrices by simulation. The settings are in config.yaml."""

from modemix.stages.workflow import Workflow

modemix = Workflow(workflow)


rule all:
    input:
        modemix.targets(),


include: modemix.rules("common")
include: modemix.rules("simulate")
include: modemix.rules("gather")
include: modemix.rules("data")
include: modemix.rules("report")


onstart:
    modemix.start()


onsuccess:
    modemix.succeed()


onerror:
    modemix.fail()
