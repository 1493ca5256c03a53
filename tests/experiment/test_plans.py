from contextlib import closing

from pg_quotsel.experiment.measure.session import Session

BY_KEY = "SELECT * FROM customers WHERE id = {}"


def test_shape_has_conditions_but_not_estimates(server, shop):
    def plan(query, injections=None):
        with session.transaction(injections=injections):
            return session.plan(query)

    with closing(Session(lambda: server.connect(shop.info.dbname), {})) as session:
        plain, injected = plan("TABLE orders"), plan("TABLE orders", {frozenset({"orders"}): 7})
        first, second = plan(BY_KEY.format(1)), plan(BY_KEY.format(2))
    assert [each.nodes[0].estimated_rows for each in (plain, injected)] == [20000, 7]
    assert plain.shape == injected.shape
    assert first.nodes[0].operation == "Index Scan using customers_pkey on customers"
    assert first.nodes[0].operation == second.nodes[0].operation
    assert first.shape != second.shape
