"""Deciding, from a statement's timings alone, who plans it. This needs no server.

`review.review` is the one entry. The hook's half is in planner_hook/guard, whose README has the
terms. Planning imports this package.
"""
