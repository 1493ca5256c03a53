"""The words for a verdict. They hold timings, and nothing of a statement's values."""

from pg_quotsel.guard import messages
from pg_quotsel.guard.messages import QUOTSEL, Comparison

_UNTRIED = {
    messages.RIVAL_FAILED: "its trial raised an error",
    messages.NOT_READ_ONLY: "it cannot be tried without repeating a write or a volatile call",
    messages.SERIALIZABLE: "a trial could fail a serializable transaction",
    messages.NO_SOURCE: "its query was not at hand for a trial",
}


def _time(milliseconds: float) -> str:
    return f"{milliseconds:.0f} ms" if milliseconds >= 10 else f"{milliseconds:.2f} ms"


def _names(planner: int) -> tuple[str, str]:
    """Return whose a planner's plan is, and whose its rival's."""
    return ("our", "PostgreSQL's") if planner == QUOTSEL else ("PostgreSQL's", "our")


def of_trial(trial: Comparison) -> str:
    own, rival = _names(trial.planner)
    if trial.outcome == messages.SAME_PLAN:
        return "both gave the same plan in the last trial"
    if trial.outcome in _UNTRIED:
        return f"{rival} plan differs and has not been timed: {_UNTRIED[trial.outcome]}"
    verb = "took" if trial.outcome == messages.RIVAL_FINISHED else "was cut off after"
    rival_ms = _time(trial.rival_planning_ms + trial.rival_ms)
    ending = "until it was cancelled" if trial.cancelled else "with planning"
    return (
        f"{rival} plan {verb} {rival_ms} in a trial, and {own} plan {_time(trial.call_ms)} {ending}"
    )


def of_saving(saving: float, planner: int, in_planning: bool) -> str:
    """Say why this planner has lost the statement."""
    if in_planning and planner == QUOTSEL:
        return f"our plans gained too little to pay for their planning, and lost {saving:.0%}"
    return f"{_names(planner)[1]} plans would have saved {saving:.0%} of its time in trials"


def of_cancels(planner: int, count: int) -> str:
    calls = "a call was" if count == 1 else f"{count} calls in a row were"
    return f"{calls} cancelled under {_names(planner)[0]} plan"


def of_real_calls(planner: int, own_ms: float, rival_ms: float) -> str:
    own, rival = _names(planner)
    return f"calls took {_time(own_ms)} with {own} plan, and {_time(rival_ms)} with {rival} plan"
