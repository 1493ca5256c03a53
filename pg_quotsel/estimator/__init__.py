"""From facts to selectivities: the decisions of the planner hook, with no database.

Every module here is imported to plan a query, so none may import NumPy, typing or the like.
"""
