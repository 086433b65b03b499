"""The sample rate and the steps, from the flags that describe a run."""

import math
from argparse import Namespace
from typing import Any

from torch.utils.data import DataLoader

from opacus_pld import checks
from opacus_pld.planning.planned_run import planned_rows


def sample_rate(arguments: Namespace) -> float:
    """The rate that was given, or the one that Opacus logs for these sizes."""
    sizes = (arguments.dataset_size, arguments.batch_size)
    if arguments.sample_rate is not None and sizes == (None, None) and not arguments.drop_last:
        return checks.sample_rate(checks.positive("--sample-rate", arguments.sample_rate))
    if arguments.sample_rate is None and None not in sizes:
        return _logged(arguments, epochs=1)[0]
    raise ValueError("give either --sample-rate, or --dataset-size and --batch-size")


def rate_and_steps(arguments: Namespace) -> tuple[float, int]:
    rate = sample_rate(arguments)
    if arguments.steps is not None:
        return rate, arguments.steps
    epochs = checks.positive("--epochs", arguments.epochs)
    if arguments.sample_rate is None:
        return _logged(arguments, epochs)
    steps = min(epochs / rate, 1e300)
    # Just under, or round-off in a rate of 1/49 would add a step.
    return rate, checks.count("--epochs over --sample-rate", math.ceil(steps * (1 - 1e-15)))


def _logged(arguments: Namespace, epochs: float) -> tuple[float, int]:
    size = checks.count("--dataset-size", arguments.dataset_size, 1)
    batch = checks.count("--batch-size", arguments.batch_size, 1)
    if batch > size:
        raise ValueError(
            f"--batch-size {batch} exceeds --dataset-size {size}, which would be a sample rate "
            "above 1; check that they are not swapped"
        )
    examples: Any = range(size)
    loader = DataLoader(examples, batch_size=batch, drop_last=arguments.drop_last)
    ((_, rate, steps),) = planned_rows(None, None, loader, epochs, None)
    return rate, steps
