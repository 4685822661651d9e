"""What the controller's logic asks of a switch."""

from dataclasses import dataclass

from nps2.controller.rules import Rule


@dataclass(frozen=True)
class Add:
    switch: int
    rule: Rule


@dataclass(frozen=True)
class Remove:
    switch: int
    rule: Rule


@dataclass(frozen=True)
class Barrier:
    switch: int


@dataclass(frozen=True)
class Send:
    switch: int
    port: int
    frame: bytes


Command = Add | Remove | Barrier | Send
