"""The way into the estimator, and its only raw pointers, which become typed arrays at once."""

from pg_quotsel.estimator import requests
from pg_quotsel.estimator.workspace import MEMO_BYTES, Detail, Workspace, Written
from pg_quotsel.native.primitives import bytes_at, size_of, view
from pg_quotsel.solvers.problems.request import Solvers


def workspace_at(address: int) -> Workspace:
    return view(bytes_at(address, size_of(Workspace)), Workspace, 0, 1)[0]


def enter(workspace_address: int, request_address: int, request_size: int) -> None:
    """Answer a request into the workspace's reply."""
    workspace, data = workspace_at(workspace_address), bytes_at(request_address, request_size)
    solvers = view(bytes_at(workspace.solvers, size_of(Solvers)), Solvers, 0, 1)[0]
    memo, out = (
        bytes_at(workspace.memo, MEMO_BYTES),
        bytes_at(workspace.reply, workspace.reply_room),
    )
    synopses = [
        bytes_at(
            requests.scan_at(data, start).synopsis, requests.scan_at(data, start).synopsis_size
        )
        for start in requests.scan_starts(data)[:-1]
    ]
    answer = requests.answer(data, synopses, solvers, memo)

    written, reply = view(out, Written, 0, 1)[0], out[size_of(Written) :]
    written.reply_size, written.detail_count = requests.reply_size(answer), len(answer.facts)
    if written.reply_size + written.detail_count * size_of(Detail) <= len(reply):
        requests.write_reply(answer, reply)
