"""Repeated measurements, taken in turns so that a change in the machine's speed falls on both sides."""

import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

Subject = TypeVar("Subject")
Result = TypeVar("Result")


@dataclass
class Samples:
    values: list[float] = field(default_factory=list)

    @property
    def median(self) -> float:
        return statistics.median(self.values)


def take_turns(
    first: Subject, second: Subject, measure: Callable[[Subject], Result], repeats: int
) -> tuple[list[Result], list[Result]]:
    """Measures each `repeats` times, and swaps who goes first after every round."""
    results: tuple[list[Result], list[Result]] = [], []
    turns = [(first, results[0]), (second, results[1])]
    for _ in range(repeats):
        for subject, own in turns:
            own.append(measure(subject))
        turns.reverse()
    return results


def alternate(
    first: Subject, second: Subject, measure: Callable[[Subject], float], repeats: int
) -> tuple[Samples, Samples]:
    of_first, of_second = take_turns(first, second, measure, repeats)
    return Samples(of_first), Samples(of_second)


def round_ratios(numerator: Samples, denominator: Samples) -> list[float]:
    return [above / below for above, below in zip(numerator.values, denominator.values, strict=True)]


def geometric_means(queries: Iterable[Samples]) -> Samples:
    """For each round, over all queries."""
    return Samples([statistics.geometric_mean(each) for each in zip(*(query.values for query in queries), strict=True)])


def milliseconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) * 1000
