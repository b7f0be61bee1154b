"""Timing on a noisy machine: contenders take turns in one process, and each is judged by its best round."""

import time
from collections.abc import Callable, Mapping


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def interleaved(calls: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """Each call's best time over `rounds`, after one untimed call that compiles what it needs."""
    for call in calls.values():
        call()
    times = [{name: seconds(call) for name, call in calls.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in calls}


def print_ratios(title: str, times: Mapping[str, float], ours: str = "epictrl") -> None:
    print(title)
    for name, value in times.items():
        print(f"  {name:<34}{value:>10.4f} s{value / times[ours]:>10.2f} x")
