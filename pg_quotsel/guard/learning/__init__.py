"""Finding a faster way to plan a statement that takes the server's time. This needs no server.

`course.advance` is the one entry. planner_hook/lessons has the hook's half, and the terms.
"""
