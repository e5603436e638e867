"""No re-observation, so that the beam and the mask alone are measured."""

from typing import ClassVar, Literal

from modemix.observe.interface import Identity, Observer
from modemix.observe.kind import ObserverKind, Setup


class IdentityKind(ObserverKind):
    """Returns the sky unchanged, so that J holds only the beam, the mask and the estimator."""

    kind: Literal["identity"]

    built_in: ClassVar[bool] = True
    is_identity: ClassVar[bool] = True

    def observer(self, setup: Setup) -> Observer:
        return Identity()
