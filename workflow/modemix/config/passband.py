"""The keys of a receiver that say which frequencies it sees."""

from modemix.settings import Positive, Section, added


class Passband(Section):
    """The frequencies of a receiver."""

    frequency: Positive | None = added(None)
    """In GHz, for scaling dust between bands. By default it is the band's name, if that is a number
    from 10 to 1500, as in `150`, `f090` or `90GHz`.
    """
