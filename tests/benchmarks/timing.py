import statistics
import time


def timed(work, budget=3.0):
    """The answer, and the median seconds of warm runs: at least three, more if they are quick."""
    answer, seconds = work(), []
    while len(seconds) < 3 or (sum(seconds) < budget and len(seconds) < 200):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return answer, statistics.median(seconds)


def timed_in_turn(works, budget=30.0):
    """Each work's median seconds. They take turns, since a shared host's speed drifts."""
    rounds = []
    while len(rounds) < 4 or sum(map(sum, rounds)) < budget:
        rounds.append([])
        for work in works:
            start = time.perf_counter()
            work()
            rounds[-1].append(time.perf_counter() - start)
    return [statistics.median(seconds) for seconds in zip(*rounds[1:], strict=True)]


def as_time(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def print_table(header, rows):
    for row in [header, ["---"] * len(header)]:
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()
