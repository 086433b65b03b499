"""The `accountant` argument and the options of the functions that are not methods."""

import reprlib
from collections.abc import Mapping
from typing import Any

from opacus.accountants import IAccountant

from opacus_pld.accountant import ConnectDotsAccountant
from opacus_pld.history import clean_history
from opacus_pld.options import OPTION_NAMES


def own_accountant(accountant: Any) -> ConnectDotsAccountant:
    """The accountant itself if it is ours; else one of ours with its history, if any."""
    if isinstance(accountant, ConnectDotsAccountant):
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
