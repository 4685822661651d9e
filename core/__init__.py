"""Network protection by coding across disjoint paths: Aly and Kamal's NPS2-I and NPS2-II."""

from nps2.code import Code
from nps2.errors import Error
from nps2.field import alpha
from nps2.schedule import Schedule, Scheme

__all__ = ["Code", "Error", "Schedule", "Scheme", "alpha"]
