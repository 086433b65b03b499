"""One direction of a run, discretised afresh for each query."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from opacus_pld.mechanisms.batch import Batch, Run
from opacus_pld.mechanisms.pair import Pair, Swapped
from opacus_pld.pld import dots
from opacus_pld.pld.cache import Cache
from opacus_pld.pld.compose import Source
from opacus_pld.pld.curve import Curve
from opacus_pld.pld.direction import Direction, evaluate
from opacus_pld.pld.discretize import discretize
from opacus_pld.pld.factor import Steps
from opacus_pld.pld.outline import Outline
from opacus_pld.pld.plan import Plan, choose_reach, tolerable_noise
from opacus_pld.pld.resources import Resources
from opacus_pld.pld.survey import Aim, Survey


class Adaptive(Direction):
    def __init__(self, run: Run, swapped: bool, resources: Resources, memory: Cache) -> None:
        self._run, self._swapped = run, swapped
        self._resources, self._memory = resources, memory
        self._depth, self._accuracy = 0.0, 0.0
        self._batches: Sequence[Batch] = ()
        self._survey: Survey

    @classmethod
    def both(cls, run: Run, resources: Resources, memory: Cache) -> list[Direction]:
        sides = [False] if run.symmetric else [False, True]
        return [cls(run, swapped, resources, memory) for swapped in sides]

    def look(self, log_delta: float, accuracy: float) -> Survey:
        depth = math.log(self._run.steps / accuracy) - log_delta + 3
        self._depth = 4.0 * math.ceil(depth / 4)
        self._rebatch(accuracy)
        outlines = [
            (self._outline(batch, batch.sample), batch.sample_counts) for batch in self._batches
        ]
        self._survey = Survey(outlines, self._depth)
        return self._survey

    def ceiling(self, delta: float) -> float:
        return self._survey.chernoff_epsilon(delta)

    def curve(self, aim: Aim, accuracy: float, scale: float, effort: int) -> Curve:
        gap = accuracy * scale
        noise = tolerable_noise(aim, gap)
        plan = Plan.of(self._survey, aim, noise, choose_reach(self._survey, aim, noise))
        if accuracy < self._accuracy / 2:
            self._rebatch(accuracy)
        if any(batch.blend for batch in self._batches):
            gap *= 0.8  # the ladder of noise levels takes the rest
        rows = sum(len(batch.counts) for batch in self._batches)
        kernel = plan.kernel(gap, self._resources.most_bins(rows, len(plan.resolved), effort))
        sources = self._sources(plan, aim, plan.dots_variance(gap, kernel.blur), effort)
        # Reuse pays only where a run can grow by new batches.
        memory = self._memory if len(sources) > 1 else Cache(0)
        leak = sum(batch.blend.leak for batch in self._batches if batch.blend)
        return evaluate(sources, plan, aim, kernel, leak, memory, self._resources.device)

    def _rebatch(self, accuracy: float) -> None:
        self._batches = self._run.batches(self._depth, accuracy)
        self._accuracy = accuracy

    def _outline(self, batch: Batch, pair: Pair) -> Outline:
        """Of the batch's own pair, or of its sample."""
        key = ("outline", batch.key, pair is batch.pair, self._depth)
        return self._memory.get(key, partial(Outline.both, pair, self._depth))[self._swapped]

    def _sources(self, plan: Plan, aim: Aim, variance: float, effort: int) -> list[Source]:
        demands = [
            dots.demand(batch, self._outline(batch, batch.pair), plan, aim)
            for batch in self._batches
        ]
        widths = [batch.pair.width for batch in self._batches]
        most = [self._resources.most_dots(width, sum(widths), effort) for width in widths]
        cuts = dots.share_out(demands, most, variance)
        context = (self._swapped, self._depth, plan.reach, self._resources.device)
        return [
            Source(
                (batch.key, parts.tobytes(), context),
                partial(self._steps, batch, parts, plan),
                int(parts.sum()),
            )
            for batch, parts in zip(self._batches, cuts, strict=True)
        ]

    def _steps(self, batch: Batch, parts: NDArray[np.int64], plan: Plan) -> Steps:
        landmarks = np.minimum(self._outline(batch, batch.pair).landmarks, plan.reach)
        places = dots.subdivide(landmarks, parts)
        pair = Swapped(batch.pair) if self._swapped else batch.pair
        measures = discretize(pair.cells(places), places, plan.reach)
        return Steps(measures, batch.counts, self._resources.device, batch.blend)
