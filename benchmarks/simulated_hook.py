"""A model of the guard's C, which lets its Python decide on made-up timings with no server.

It follows planner_hook/guard/schedule.c and trial.c, in a connection that has started Python.
"""

import random
import statistics
from dataclasses import dataclass
from math import inf

from pg_quotsel.guard import messages
from pg_quotsel.guard.messages import POSTGRES, QUOTSEL, Calls, Comparison, Verdict
from pg_quotsel.guard.review import review

PLANNING_MS = {POSTGRES: 0.08, QUOTSEL: 0.25}
# What a trial takes besides planning and running, and what a review takes.
TRIAL_MS, REVIEW_MS = 0.1, 0.15


@dataclass(frozen=True)
class Call:
    """The milliseconds of one call's run under each plan, and of what no plan changes."""

    postgres_ms: float
    quotsel_ms: float
    output_ms: float = 0
    wait_ms: float = 0  # for a lock, or for a cold cache

    def run_ms(self, planner: int) -> float:
        return self.quotsel_ms if planner == QUOTSEL else self.postgres_ms

    def total_ms(self, planner: int) -> float:
        return PLANNING_MS[planner] + self.run_ms(planner) + self.output_ms + self.wait_ms


@dataclass(frozen=True)
class Outcome:
    call: Call
    planner: int
    call_ms: float
    trial_ms: float


class Statement:
    """One entry of the ledger. Each run of a plan is off by a lognormal factor of that noise."""

    def __init__(self, rng: random.Random, noise: float = 0.1) -> None:
        self._rng, self._noise = rng, noise
        [self.calls] = Calls.read(bytes(Calls.form.size))
        [orders] = Verdict.read(bytes(Verdict.form.size))
        orders.try_changed_at_ms = orders.try_from_ms = orders.review_at_ms = inf
        orders.try_from_cpu_ms = inf
        orders.slow_from_ms, orders.price_ms, orders.cutoff = inf, 0.1, 0.06
        self.verdict = orders
        self.tables_changed = False

    def run(self, call: Call) -> Outcome:
        orders, calls = self.verdict, self.calls
        planner, spent = orders.planner, calls.trial_ms
        cpu_ms = self._noisy(call.run_ms(planner) + call.output_ms)
        [trial] = Comparison.read(bytes(Comparison.form.size))
        trial.planner, trial.planning_ms = planner, self._noisy(PLANNING_MS[planner])
        trial.run_ms, trial.cpu_ms = cpu_ms + call.wait_ms, cpu_ms
        self._record(trial)

        was_tried = self._try(call, trial)
        if was_tried or calls.clock >= orders.review_at_ms:
            self.verdict = review(calls, self.verdict, [trial] * was_tried)
            calls.trial_ms += REVIEW_MS
            self.verdict.advance_ms += REVIEW_MS * (self.verdict.advance_ms > 0)
        return Outcome(call, planner, trial.call_ms, calls.trial_ms - spent)

    def _noisy(self, milliseconds: float) -> float:
        return milliseconds * self._rng.lognormvariate(0, self._noise)

    def _record(self, call: Comparison) -> None:
        calls = self.calls
        calls.totals[call.planner].calls += 1
        calls.totals[call.planner].ms += call.call_ms
        calls.slow_ms += call.call_ms * (call.run_ms >= self.verdict.slow_from_ms)
        calls.waited_ms += call.run_ms - call.cpu_ms
        if calls.recent_planner != call.planner:
            calls.nrecent = 0
        calls.recent_planner = call.planner
        calls.recent_ms[calls.nrecent % messages.RECENT_CALLS] = call.call_ms
        calls.nrecent += 1

    def _spare_ms(self, call: Comparison) -> float:
        usual_ms = statistics.median_low(self.calls.recent_ms[: self.calls.nrecent])
        if call.call_ms > 2.5 * usual_ms + 5:
            return 1.3 * max(call.cpu_ms, usual_ms) + 2.5
        return min(1.3 * call.call_ms + 2.5, 2.3 * usual_ms + 2.5 - call.call_ms)

    def _try(self, call: Call, trial: Comparison) -> bool:
        orders, calls = self.verdict, self.calls
        is_slow = trial.run_ms >= orders.try_from_ms or trial.cpu_ms >= orders.try_from_cpu_ms
        has_changed = self.tables_changed and calls.clock >= orders.try_changed_at_ms
        funds, spare = calls.credit + orders.advance_ms, self._spare_ms(trial)
        if trial.planner == POSTGRES and is_slow and funds > -10:
            funds = max(funds, 0) + min(trial.run_ms, 10)
        asked = 2 * orders.price_ms + orders.cutoff * trial.call_ms + 2.5 * (orders.cutoff >= 1)
        is_short = min(funds, spare) < (orders.least_cutoff or 1) * trial.call_ms
        if is_short and trial.planner == QUOTSEL:
            asked = min(asked, 2 * orders.price_ms + 0.12 * trial.call_ms)
        allowed = min(funds, spare, asked)
        least = orders.price_ms + (
            0 if is_slow or has_changed else orders.least_cutoff * trial.call_ms
        )
        is_due = (
            is_slow
            or has_changed
            or (calls.clock >= orders.try_at_ms and calls.count >= orders.try_at_call)
        )
        if calls.count < 2 or not is_due or allowed < least:
            return False

        trial.tables_changed, self.tables_changed = self.tables_changed, False
        trial.rival_planning_ms = self._noisy(PLANNING_MS[1 - trial.planner])
        trial.price_ms = trial.cost_ms = TRIAL_MS + trial.rival_planning_ms
        if call.postgres_ms == call.quotsel_ms:
            trial.outcome = messages.SAME_PLAN
        else:
            self._race(call, trial, allowed, spare)
        calls.trials += 1
        calls.trial_ms += trial.cost_ms
        return True

    def _race(self, call: Call, trial: Comparison, allowed: float, spare: float) -> None:
        needed, cutoff = (
            self._noisy(call.run_ms(1 - trial.planner)),
            max(allowed - trial.cost_ms, 0.2),
        )
        trial.outcome = messages.RIVAL_FINISHED if needed <= cutoff else messages.RIVAL_CUT_OFF
        trial.rival_ms = max(min(needed, cutoff), 0)
        trial.cost_ms += trial.rival_ms
        left = spare - trial.cost_ms
        seems_faster = needed <= cutoff and trial.rival_planning_ms + needed < trial.call_ms + 0.2
        if seems_faster and left > 0.3 * needed:
            self._replay(call, trial, min(left, 1.5 * needed + 0.2))

    def _replay(self, call: Call, trial: Comparison, cutoff: float) -> None:
        needed = self._noisy(call.run_ms(trial.planner))
        trial.replay_ms, trial.replay_finished = max(min(needed, cutoff), 0), needed <= cutoff
        trial.cost_ms += trial.replay_ms
