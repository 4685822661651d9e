"""Errors that a user can act on. A bad frame from the network is counted instead."""


class Error(Exception):
    """Something could not be done. The message names the cause and the way out."""


class InputError(Error, ValueError):
    """An argument, setting or file is wrong."""


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
