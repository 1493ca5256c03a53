"""Weighing a statement's trials and calls, and changing its planner if the rival is faster."""

from math import inf

from pg_quotsel.guard import memory as causes
from pg_quotsel.guard import messages, reasons, tuning
from pg_quotsel.guard.evidence import planning_saving, running_saving
from pg_quotsel.guard.memory import Memory
from pg_quotsel.guard.messages import QUOTSEL, Calls, Comparison, Orders, Verdict
from pg_quotsel.guard.schedule import schedule


def answer(request: bytes) -> bytes:
    """The hook's call."""
    return bytes(review(*messages.read_request(request)))


def review(calls: Calls, recent: list[float], last: Verdict, trials: list[Comparison]) -> Verdict:
    """Return the next verdict. `recent` has the times of the latest calls, and `trials` are new."""
    state = _Review(calls, recent, last)
    state.follow_timings()
    for trial in trials:
        if trial.planner == state.orders.planner:
            state.weigh(trial)
    if not state.has_changed:
        state.judge_real_calls()
    schedule(state.orders, state.memory, calls, is_promising=state.is_promising)
    return Verdict(state.orders, state.reason, bytes(state.memory))


class _Review:
    def __init__(self, calls: Calls, recent: list[float], last: Verdict) -> None:
        self.calls, self.reason = calls, last.reason
        [self.orders] = Orders.read(bytes(last.orders))
        self.memory = Memory(last.memory)
        self.past = self.memory.past
        self.times = sorted(recent) if calls.recent_planner == self.orders.planner else []
        self.has_changed = self.is_promising = False

    def _quartile(self, number: int) -> float:
        return self.times[(len(self.times) - 1) * number // 4]

    @property
    def _stint_calls(self) -> int:
        return self.calls.count - self.memory.stint.began_at_call

    @property
    def _stint_ms(self) -> float:
        return max(self.calls.clock - self.memory.stint.began_at_ms, 1e-6)

    def follow_timings(self) -> None:
        if not self.times:
            return
        stint, low, high = self.memory.stint, self._quartile(1), self._quartile(3)
        self.orders.usual_ms = max(self._quartile(2), 1e-6)
        self.orders.slow_from_ms = tuning.SLOW_FACTOR * self.orders.usual_ms + tuning.SLOW_MS
        if len(self.times) < messages.RECENT_CALLS // 2:
            return
        factor = tuning.TIMINGS_CHANGE
        if stint.high_ms and (low > factor * stint.high_ms or factor * high < stint.low_ms):
            self.past.since_change, stint.confirmed, stint.replay_share = 1, 0, 0
            stint.raised_from_ms = stint.high_ms = 0
        if not stint.high_ms:
            stint.low_ms, stint.high_ms = low, high

    def weigh(self, trial: Comparison) -> None:
        """Add a trial to the evidence, and act on that."""
        stint, past = self.memory.stint, self.past
        self._note_costs(trial)
        if stint.cause == causes.FIRST:
            self.reason = reasons.of_trial(trial)
        running = self._running_saving(trial)
        if running is None:
            return

        saving = min((running + planning_saving(trial)) / trial.call_ms, 1)
        is_win = min(running / trial.call_ms, saving) >= tuning.CLEAR_WIN
        is_slow = trial.run_ms >= self.orders.slow_from_ms
        evidence = self.memory.slow if is_slow else self.memory.usual
        # A cancelled call shows more than any other can, and should not have to happen again.
        for _ in range(2 if trial.cancelled and is_win else 1):
            evidence.add(saving, is_win, 2 if is_slow else max(tuning.MEMORY, stint.patience))
        needed = tuning.WINS_THAT_OVERRULE * 2 ** max(past.changes - 1, 0)
        is_news = is_win and not self._rival_did_worse()
        if is_news and evidence.wins >= (needed // 2 if past.since_change else needed):
            evidence.keep_only_wins()
            stint.patience = stint.patience if is_slow else 0

        self.is_promising = is_news
        stint.confirmed = 0 if is_news else stint.confirmed + 1
        stint.doubt = max(stint.doubt - 1, 0)
        if is_news:
            past.idle_changes = 0
        elif stint.confirmed % tuning.FORGIVEN_AFTER == 0:
            past.changes = max(past.changes - 1, 0)
        self._judge_trials(trial, is_win, is_slow)

    def _note_costs(self, trial: Comparison) -> None:
        orders, stint, past = self.orders, self.memory.stint, self.past
        past.last_outcome, past.last_cost_ms = trial.outcome, trial.cost_ms
        past.watched = max(past.watched - 1, 0)
        # A connection's first trial is dear, and must not price out the others.
        orders.price_ms = min(trial.price_ms, 2 * orders.price_ms)
        if trial.tables_changed:
            past.since_change, stint.replay_share = 1, 0
            past.idle_changes += 1
        else:
            past.idle_changes /= 2
            past.since_change = (past.since_change + 1) % tuning.DOUBT if past.since_change else 0
        if trial.run_ms < orders.slow_from_ms:
            stint.raised_from_ms *= 0.9
        else:
            has_waited = trial.cpu_ms < trial.run_ms / 2
            worth_ms = trial.cost_ms / tuning.SLOW_TRIAL_SHARES[has_waited]
            stint.raised_from_ms = min(1.5 * trial.run_ms, worth_ms)

    def _running_saving(self, trial: Comparison) -> float | None:
        """Like `running_saving`, and note what the next trial must settle."""
        stint = self.memory.stint
        if trial.replay_finished and not trial.cancelled and trial.cpu_ms > 0:
            stint.replays = stint.replays + 1 if stint.replay_share else 1
            step = trial.replay_ms / trial.cpu_ms - stint.replay_share
            stint.replay_share += step / min(stint.replays, tuning.MEMORY)
        stint.guesses += trial.outcome == messages.RIVAL_FINISHED and not trial.replay_ms
        if trial.outcome == messages.OWN_ONLY:
            # It was cut off later than its call ended, so nothing but the plan took that time.
            stint.replay_share = stint.replay_share or 1
            unconfirmed, stint.unconfirmed, stint.guesses = stint.unconfirmed, 0, 0
            return (stint.replay_share - unconfirmed) * trial.cpu_ms if unconfirmed else None

        running = None
        if trial.outcome < messages.RIVAL_FAILED:
            running = running_saving(trial, stint.replay_share, self.past.rival_worst_ms)
        if running is None and trial.outcome == messages.RIVAL_FINISHED:
            stint.unconfirmed = trial.rival_ms / max(trial.cpu_ms, 1e-6)
            self.is_promising = stint.unconfirmed < 1 - tuning.CLEAR_WIN
        elif running is None:
            stint.doubt = tuning.DOUBT
            stint.confirmed += trial.outcome >= messages.RIVAL_FAILED
        if trial.outcome in (messages.RIVAL_CUT_OFF, messages.RIVAL_FINISHED):
            stint.unfinished = running is None
            stint.cut_off |= trial.outcome == messages.RIVAL_CUT_OFF and running is not None
        return running

    def _usual_saving(self) -> float:
        """Return the least that the rival would save on the usual calls."""
        stint, usual = self.memory.stint, self.memory.usual
        saving = usual.mean - usual.error() if usual.count else -inf
        if saving <= 0:
            # Its real calls tell better than trials, whose planning finds the caches cold.
            known = self.past.rival_usual_ms and 1 - self.past.rival_usual_ms / self.orders.usual_ms
            return min(max(saving, known or -inf), 0)
        has_won = usual.wins >= 2
        is_certain = usual.count >= tuning.LEAST_COMPARISONS and not stint.doubt
        is_ready = has_won or (is_certain and self._stint_calls >= tuning.LEAST_CALLS)
        return saving if is_ready and usual.count >= stint.patience else 0

    def _slow_share(self, trial: Comparison, is_slow: bool) -> float:
        """Return the slow calls' share of the time. After a win it is taken since the last one."""
        stint, calls = self.memory.stint, self.calls
        share = (calls.slow_ms - stint.began_at_slow_ms) / self._stint_ms
        if is_slow:
            slow_ms = max(calls.slow_ms - stint.slow_tried_at_slow_ms, trial.call_ms)
            if self.memory.slow.mean > 0:
                share = max(share, slow_ms / max(calls.clock - stint.slow_tried_at_ms, slow_ms))
            stint.slow_tried_at_ms, stint.slow_tried_at_slow_ms = calls.clock, calls.slow_ms
        return min(share, 0.999)

    def _judge_trials(self, trial: Comparison, is_win: bool, is_slow: bool) -> None:
        stint, usual, slow = self.memory.stint, self.memory.usual, self.memory.slow
        is_ours, share = self.orders.planner == QUOTSEL, self._slow_share(trial, is_slow)
        if is_slow and is_win:
            stint.raised_from_ms = 0
        if is_ours:
            measured = (share * slow.mean + (1 - share) * usual.mean) if usual.count else slow.mean
            is_guess = stint.cut_off or stint.patience or (share > 0.5 and not slow.count)
            self.orders.ratio = 0 if is_guess or stint.doubt else max(1 - measured, 1e-9)

        slow_saving = slow.mean - slow.error() if slow.count else 0
        # PostgreSQL's plan may never end for other values, so that way it takes two wins.
        if slow.wins < 1 + is_ours:
            slow_saving = min(slow_saving, 0) if slow.mean < 0 else 0
        saving = share * slow_saving + (1 - share) * self._usual_saving()
        margin = tuning.MARGINS[self.orders.planner] * (1 + self.past.changes / 2)
        if saving <= margin or self._rival_did_worse():
            return
        if is_win:
            rare_ms = trial.call_ms if is_slow else 0
            self._change(causes.SLOW_CALLS if is_slow else causes.RUNNING, rare_ms)
            if trial.outcome == messages.RIVAL_FINISHED:
                self.reason = reasons.of_trial(trial)
                return
        elif slow_saving > 0 and self._usual_saving() <= 0:
            self._change(causes.SLOW_CALLS, self.orders.slow_from_ms)
        else:
            self._change(causes.PLANNING)
        mean = share * slow.mean + (1 - share) * usual.mean
        self.reason = reasons.of_saving(
            mean, trial.planner, self.memory.stint.cause == causes.PLANNING
        )

    def _rival_did_worse(self) -> bool:
        """Real calls that still apply outweigh trials that have misled, or may miss rare calls."""
        past = self.past
        is_recent = not past.since_change and self._stint_calls < 1000 + 20 * past.rival_calls
        own_mean_ms = self._stint_ms / max(self._stint_calls, 1)
        is_doubtful = past.changes >= 2 or self.memory.stint.patience > 0
        return is_doubtful and is_recent and past.rival_mean_ms > 1.1 * own_mean_ms

    def judge_real_calls(self) -> None:
        """Act on what needs no trial: cancels, and the calls that each planner has had."""
        calls, stint, past, planner = self.calls, self.memory.stint, self.past, self.orders.planner
        cancels = calls.quotsel_cancelled + calls.postgres_cancelled
        has_new_cancel, past.seen_cancels = cancels > past.seen_cancels, cancels
        overruns = calls.overruns if self.times else 0
        cannot_try = past.last_outcome >= messages.RIVAL_FAILED
        if has_new_cancel:
            past.watched = tuning.WATCHED_TRIALS if overruns else 2
            self.is_promising |= not cannot_try and calls.credit >= 0

        # Our plan lost only by its planning, so it cannot do much worse than this.
        is_safe = stint.cause == causes.PLANNING and planner != QUOTSEL
        is_disaster = overruns and calls.overrun_ms >= self.orders.slow_from_ms
        if (is_safe and is_disaster) or (
            cannot_try and overruns >= tuning.OVERRUNS << past.changes
        ):
            self._change(causes.CANCELS, calls.overrun_ms)
            self.reason = reasons.of_cancels(planner, overruns)
        elif rival_ms := self._rival_real_ms(cannot_try):
            self.reason = reasons.of_real_calls(planner, self.orders.usual_ms, rival_ms)
            self._change(causes.REAL_CALLS)

    def _rival_real_ms(self, cannot_try: bool) -> float:
        """Return the rival's time in real calls if it was clearly less than ours, or else 0."""
        calls, stint, past = self.calls, self.memory.stint, self.past
        least, most = tuning.PROBATION_CALLS
        if len(self.times) < least - 1:
            return 0
        limit = (self._quartile(1) - tuning.SLOW_MS / 10) / tuning.PROBATION_FACTOR
        if stint.cause in (causes.PLANNING, causes.RUNNING) and self._stint_calls <= most:
            return past.rival_usual_ms if past.rival_high_ms < limit else 0
        # PostgreSQL has planned some calls by someone's choice.
        if cannot_try and stint.cause == causes.FIRST and calls.postgres_calls >= least - 1:
            mean_ms = calls.postgres_ms / calls.postgres_calls
            return mean_ms if mean_ms < limit and not calls.postgres_cancelled else 0
        return 0

    def _change(self, cause: int, rare_ms: float = 0) -> None:
        """Hand the statement to the rival. `rare_ms` is the slow call that is the cause, if any."""
        orders, past, calls = self.orders, self.past, self.calls
        rarity = max(rare_ms / orders.usual_ms - 1, 0) if orders.usual_ms else 0
        past.changes = min(past.changes + 1, 8)
        past.rival_calls, past.rival_worst_ms = self._stint_calls, rare_ms
        past.rival_usual_ms = orders.usual_ms
        past.rival_high_ms = self.times[-1 - len(self.times) // 4] if self.times else inf
        past.rival_mean_ms = self._stint_ms / max(self._stint_calls, 1)
        past.since_change = past.watched = 0
        past.last_outcome = (
            messages.SAME_PLAN if cause == causes.PLANNING else messages.RIVAL_CUT_OFF
        )

        orders.is_loss = orders.planner == QUOTSEL and cause != causes.PLANNING
        orders.planner = messages.POSTGRES if orders.planner == QUOTSEL else QUOTSEL
        orders.ratio = 0 if orders.planner == QUOTSEL else orders.ratio
        self.memory.clear_stint()
        stint = self.memory.stint
        stint.cause, stint.began_at_call = cause, calls.count
        stint.began_at_ms = stint.slow_tried_at_ms = calls.clock
        stint.began_at_slow_ms = stint.slow_tried_at_slow_ms = calls.slow_ms
        stint.patience = min(tuning.PATIENCE * rarity, tuning.MOST_PATIENCE)
        self.has_changed, self.is_promising = True, False
