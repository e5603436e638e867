"""Re-observation: one interface, and a module for each kind of observer."""

from modemix.settings import Kinds

OBSERVERS = Kinds(
    __name__,
    {
        "timestream": "timestream.kind:TimestreamKind",
        "identity": "identity:IdentityKind",
        "python": "function:PythonKind",
        "command": "command:CommandKind",
        "maps": "returned:MapsKind",
        "matrix": "matrix:MatrixKind",
    },
)
