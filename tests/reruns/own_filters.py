"""A user's filters, for the rows of the timestream observer."""


def halved(signal, block):
    return signal / 2


def doubled(signal, block):
    return signal * 2


def half(frequency):
    return 0.5


def falling(frequency):
    return 1 / (1 + frequency)
