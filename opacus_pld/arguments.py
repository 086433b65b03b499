"""The `accountant` argument and the options of the functions that are not methods."""

import reprlib
from collections.abc import Mapping
from typing import Any, TypeGuard

from opacus.accountants import IAccountant

from opacus_pld.accountant import ConnectDotsAccountant
from opacus_pld.history import clean_history
from opacus_pld.options import OPTION_NAMES
from opacus_pld.state import NAME


def is_ours(accountant: Any) -> TypeGuard[ConnectDotsAccountant]:
    """By name too: after a reload the class is a new one, and releases must still be found."""
    is_named_so = isinstance(accountant, IAccountant) and accountant.mechanism() == NAME
    return is_named_so or isinstance(accountant, ConnectDotsAccountant)


def own_accountant(accountant: Any) -> ConnectDotsAccountant:
    """The accountant itself if it is ours; else one of ours with its history, if any."""
    if is_ours(accountant):
        return accountant
    own = ConnectDotsAccountant()
    if isinstance(accountant, IAccountant):
        own.history = clean_history(accountant.history)
    elif accountant is not None:
        raise ValueError(
            f"accountant is {reprlib.repr(accountant)}; "
            "pass the object that logged the run, such as engine.accountant"
        )
    return own


def refuse_unknown(function: str, options: Mapping[str, Any]) -> None:
    """Opacus forwards nothing to these functions, and a lost `accountant` would mean less noise."""
    for name in options:
        if name not in OPTION_NAMES:
            raise TypeError(
                f"{function}() got an unexpected keyword argument {name!r}; "
                f"its options are {', '.join(OPTION_NAMES)}"
            )
