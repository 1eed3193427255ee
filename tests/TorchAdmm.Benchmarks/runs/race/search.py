"""Finds each method's settings for each link, on validation data and with the same number of trials for all.

A trial's score does not depend on the link, so it runs in one process, and its time on a link is estimated. The search moves one
setting at a time, from the best so far, while that shortens the estimated time to the target. trials.jsonl holds the trials behind the
published figures, and none that it holds is run again. Delete it to search afresh.
"""

import dataclasses
import json
import math
import pathlib

from race.agents import command, started

AGENTS = 8
KEPT = pathlib.Path(__file__).with_name("trials.jsonl")


@dataclasses.dataclass(frozen=True)
class Task:
    name: str
    target: float  # in bits a byte or percent of errors, so lower is better
    slope: float  # roughly how far the score falls when the steps grow e-fold
    step: float  # roughly the seconds that a round of all eight agents takes on two cores
    parameters: int
    factors: int  # the numbers that PowerSGD sends for each unit of its rank
    lengths: tuple  # the fewest and most steps of a trial that only compares settings, and the most of any


@dataclasses.dataclass(frozen=True)
class Link:
    megabits: int
    round_trip: float

    def __str__(self):
        return f"{self.megabits} Mbit/s" + (f", {1000 * self.round_trip:.0f} ms" if self.round_trip else "")


TASKS = [Task("languages", 3.5, 0.35, 0.016, 133_440, 2_784, (400, 1000, 2000)), Task("fashion", 15, 3, 0.004, 101_770, 1_050, (250, 1200, 6000))]

# Each link has a number of new trials. The later ones start from all that came before.
LINKS = {Link(2, 0.05): 8, Link(20, 0): 6, Link(2, 0): 3, Link(20, 0.05): 3}

# The starts come from the searches in own_optimizer.py. A rate is Adam's; SGD gets twenty times that.
STARTS = {
    "catg": dict(outerRate=2.8),
    "sparseloco": dict(localSteps=16, share=0.04, outerRate=0.4),
    "diloco": dict(localSteps=48, outerRate=1.0, outerMomentum=0.6),
    "fedavg": dict(localSteps=48),
    "powersgd": dict(rank=2),
}
RATES = {"languages": 0.011, "fashion": 0.0034}
FACTORS = dict(optimizer=None, localSteps=2, share=2.5, rank=2, rate=1.5, outerRate=1.4, outerMomentum=1.3)


def moved(setting, key, direction):
    value = setting[key]
    if key == "optimizer":
        other, factor, stretch = ("sgd", 20, 1) if value == "adam" else ("adam", 0.05, STARTS["catg"]["outerRate"])
        return {**setting, key: other, "rate": float(f"{setting['rate'] * factor:.2g}"), **({"outerRate": stretch} if "link" in setting else {})}
    value *= FACTORS[key] ** direction
    value = max(1, round(value)) if key in ("localSteps", "rank") else float(f"{value:.2g}")
    return {**setting, key: min(value, {"share": 0.5, "outerMomentum": 0.9}.get(key, value))}


def seconds_a_step(task, link, trial, result):
    """An estimate, which only steers the search. A blocking exchange takes so many hops, each with its delay and its bytes."""
    method, every = trial["method"], trial.get("localSteps", 1)
    hops, bytes_a_hop = {
        "sparseloco": (7, 2 * result.get("bytes", 0) / trial["steps"] * every / 7),
        "fedavg": (14, 2 * task.parameters * 2 / AGENTS),
        "diloco": (14, 2 * task.parameters * 2 / AGENTS),
        "averaging": (14, task.parameters * 4 / AGENTS),
        "powersgd": (42, (trial.get("rank", 0) * task.factors + 300) * 4 / AGENTS / 3),
        "catg": (0, 0),
    }[method]
    return task.step + hops * (link.round_trip / 2 + 0.001 + bytes_a_hop * 8.6e-6 / link.megabits) / every


class Search:
    """One method on one task."""

    def __init__(self, task, method, run):
        self.task, self.method, self.run = task, method, run
        lines = map(json.loads, KEPT.read_text().splitlines()) if KEPT.exists() else []
        self.results = {json.dumps(trial, sort_keys=True): result for name, trial, result in lines if name == task.name}
        start = {"method": method, "rate": RATES[task.name], **STARTS[method], **({"optimizer": "adam"} if task.name == "fashion" else {})}
        fewest, most, _ = task.lengths
        self.length = {"powersgd": fewest, "catg": 2 * fewest if task.name == "fashion" else fewest}.get(method, most)
        self.start, self.tried = start, []

    def trial(self, setting, steps):
        every = setting.get("localSteps", 1)
        trial = {**setting, "steps": every * math.ceil(steps / every)}
        key = json.dumps(trial, sort_keys=True)
        if key not in self.results:
            [result] = self.run(trial)
            self.results[key] = {name: round(result[name], 4) for name in ("bytes", "validation") if result.get(name) is not None}
            with KEPT.open("a") as file:
                print(json.dumps([self.task.name, trial, self.results[key]]), file=file)
        return trial, self.results[key]

    def needed(self, trial, result):
        excess = result.get("validation", math.inf) - self.task.target
        return trial["steps"] * math.exp(min(20, excess / self.task.slope))

    def estimate(self, setting, link, timed_as):
        trial, result = self.trial(setting, self.length)
        return self.needed(trial, result) * seconds_a_step(self.task, link, {**trial, "method": timed_as}, result)

    def best(self, link, timed_as=None):
        suited = [setting for setting in self.tried if setting.get("link") in (None, self.profile(link))]
        return min(suited, key=lambda setting: self.estimate(setting, link, timed_as or self.method))

    def profile(self, link):
        return [link.megabits, link.round_trip, self.task.step]

    def explore(self):
        """Ours is told the link, and chooses its local steps and its share itself."""
        leader = self.start
        for link, budget in LINKS.items():
            limit, stale = len(self.tried) + budget, 0
            if self.method == "catg" or not self.tried:
                self.tried.append({**leader, "link": self.profile(link)} if self.method == "catg" else leader)
                limit += len(self.tried) == 1
            keys = [key for key in FACTORS if key in self.tried[0]]
            while len(self.tried) < limit and stale < len(keys):
                stale = 0 if self.follow(keys[0], link, limit) else stale + 1
                keys.append(keys.pop(0))
            leader = self.best(link)

    def follow(self, key, link, limit):
        """Moves one setting while that helps, or else the other way. Returns whether it tried anything new."""
        count = len(self.tried)
        lowers_first = {"localSteps": link.megabits >= 10, "share": link.megabits < 10, "rank": link.megabits < 10}
        for direction in (-1, 1) if lowers_first.get(key) else (1, -1):
            while len(self.tried) < limit and (setting := moved(self.best(link), key, direction)) not in self.tried:
                self.tried.append(setting)
                if self.best(link) != setting:
                    break
        return len(self.tried) > count

    def shortest(self, setting):
        """The shortest schedule that reaches the target, to within a tenth. One beyond the longest allowed is only estimated."""
        every = setting.get("localSteps", 1)
        trial, result = self.trial(setting, self.length)
        failed, passed = 0, None
        while True:
            if result.get("validation", math.inf) <= self.task.target:
                passed = trial
            else:
                failed = trial["steps"]
            if passed and passed["steps"] <= max(1.1 * failed, failed + every):
                return passed
            guess = max(1.02 * self.needed(trial, result), 1.09 * failed)
            if passed:
                guess = min(guess, passed["steps"] / 1.09 // every * every, passed["steps"] - every)
            elif guess > self.task.lengths[2]:
                return {**trial, "steps": every * math.ceil(guess / every), "estimated": True}
            trial, result = self.trial(setting, max(failed + 1, round(guess)))


def choose(task, method, data):
    """The trial to race on each link, by method. PyTorch's periodic averaging is FedAvg in 32 bits, and shares its trials."""
    with started([command(method, dict(data=data, task=task.name))]) as run:
        search = Search(task, method, run)
        search.explore()
        chosen = {name: {link: search.shortest(search.best(link, name)) for link in LINKS} for name in [method] + ["averaging"] * (method == "fedavg")}
    return {name: {link: {**trial, "method": name} for link, trial in trials.items()} for name, trials in chosen.items()}
