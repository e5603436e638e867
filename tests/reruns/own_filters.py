"""A user's filters, for the rows of the timestream observer."""


def halved(signal, block):
    return signal / 2


def doubled(signal, block):
    return signal * 2
