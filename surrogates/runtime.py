"""Where torch runs, and keeping its global state out of the results."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from floe_env.errors import FloeError


def find_device(name: str | torch.device) -> torch.device:
    """The device, if this machine has it. ``"auto"`` is a CUDA GPU where there is one."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).split("\n")[0].split(". ")[0][:100]
        raise FloeError(
            f"Cannot use the device {name!r}: {cause}. Use 'cpu', or one with float64 that this "
            "machine has, such as 'cuda:0'."
        ) from None
    return device


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums round differently on other thread counts, and a thread pool hangs after a fork."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def repeatable() -> Iterator[None]:
    """One thread for torch and for BLAS, and the caller's torch generator left as it was."""
    with one_thread(), threadpool_limits(1, user_api="blas"), torch.random.fork_rng(devices=[]):
        yield
