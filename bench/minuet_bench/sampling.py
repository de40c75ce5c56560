"""Repeated measurements, taken in turns so that a change in the machine's speed falls on both sides."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

Subject = TypeVar("Subject")


@dataclass
class Samples:
    values: list[float] = field(default_factory=list)

    @property
    def median(self) -> float:
        return statistics.median(self.values)


def alternate(
    first: Subject, second: Subject, measure: Callable[[Subject], float], repeats: int
) -> tuple[Samples, Samples]:
    """Measures each `repeats` times, and swaps who goes first after every round."""
    results = Samples(), Samples()
    turns = [(first, results[0]), (second, results[1])]
    for _ in range(repeats):
        for subject, samples in turns:
            samples.values.append(measure(subject))
        turns.reverse()
    return results


def milliseconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) * 1000
