"""Keep torch's CPU kernels on the calling thread for the length of a query.

A query is hundreds of tiny kernels. When training or data loading keeps the other cores busy,
each waits for a descheduled worker, and the query takes ten times as long. `torch.set_num_threads`
would change the whole process; the settings used here belong to the calling thread alone.
"""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch


@cache
def _runtime() -> ctypes.CDLL | None:
    """A handle through which the OpenMP and MKL that torch has loaded are found."""
    try:
        return ctypes.CDLL(torch._C.__file__)
    except OSError:
        return None


@contextmanager
def single_threaded() -> Iterator[None]:
    """Where torch was built without these runtimes, this does nothing, and only speed suffers."""
    runtime = _runtime()
    with ExitStack() as restore:
        torch.get_num_threads()  # makes torch apply its own setting to a new thread first
        if runtime and hasattr(runtime, "omp_set_num_threads"):
            restore.callback(runtime.omp_set_num_threads, runtime.omp_get_max_threads())
            runtime.omp_set_num_threads(1)
        if runtime and hasattr(runtime, "MKL_Set_Num_Threads_Local"):
            previous = runtime.MKL_Set_Num_Threads_Local(1)
            restore.callback(runtime.MKL_Set_Num_Threads_Local, previous)
        yield
