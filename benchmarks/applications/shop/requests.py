"""A round in the shop: one customer's visit, and then the staff's work in the dashboard."""

from collections import deque
from collections.abc import Callable
from datetime import date, timedelta
from random import Random
from typing import Any

from django.core.cache import caches
from django.core.cache.backends.locmem import LocMemCache
from django.db import connections
from django.test import Client
from django.urls import reverse

from benchmarks.applications.shop.data import PASSWORD, PIPELINE, RANGES

TODAY = date.today()


class Shop:
    """The shop on one database, and the browsers of its users."""

    def __init__(self, connection: Any, sales: list[Any]) -> None:
        self.connection, self.sales = connection, sales
        # With one cache, the side that went first would fill it for the other.
        self.cache = LocMemCache(connection.settings_dict["NAME"], {"TIMEOUT": None})
        self.customer, self.staff, self.partner = Client(), Client(), Client()
        self.visitor = sales[0]  # an earlier purchase by the customer who is signed in
        # Oldest first. Each checkout adds one, so the staff never run out.
        self.pending = deque(sorted({s.number for s in sales if s.status == "Pending"}))

    def activate(self) -> None:
        connections["default"], caches["default"] = self.connection, self.cache


def get(client: Client, view: str, *path: object, **query: object) -> object:
    """Fetch a page, and return its number of results, if it has one."""
    response = client.get(reverse(view, args=path), query)
    if response.status_code != 200:
        raise RuntimeError(f"{view} answered {response.status_code}")
    context = getattr(response, "context_data", None) or {}
    if errors := getattr(context.get("form"), "errors", None):
        raise RuntimeError(f"{view} refused its form: {errors.as_text()}")
    tables = (value for value in context.values() if hasattr(value, "paginator"))
    paginator = context.get("paginator") or next((table.paginator for table in tables), None)
    return paginator.count if paginator else context.get("total_orders")


def post(client: Client, view: str, *path: object, **form: object) -> str:
    """Send a form, and return where it leads. A form that is refused would be shown again."""
    response = client.post(reverse(view, args=path), form)
    if response.status_code != 302:
        raise RuntimeError(f"{view} answered {response.status_code}")
    return response.url


def period(rng: Random) -> dict[str, date]:
    """A day, a week, a month or a quarter, most often a recent one."""
    end = TODAY - timedelta(int(365 * rng.random() ** 4))
    return {"date_from": end - timedelta(rng.choice((1, 7, 7, 30, 30, 90))), "date_to": end}


def sign_in(shop: Shop, rng: Random) -> object:
    shop.customer, shop.visitor = Client(), rng.choice(shop.sales)
    form = {"login-username": shop.visitor.email, "login-password": PASSWORD}
    return post(shop.customer, "customer:login", login_submit="1", **form)


def browse_range(shop: Shop, rng: Random) -> object:
    return get(shop.customer, "catalogue:range", f"range-{int((RANGES + 1) ** rng.random())}")


def view_product(shop: Shop, rng: Random) -> object:
    sale = rng.choice(shop.sales)
    return get(shop.customer, "catalogue:detail", sale.slug, sale.product)


def read_reviews(shop: Shop, rng: Random) -> object:
    sale, order = rng.choice(shop.sales), rng.choice(("score", "recency"))
    return get(shop.customer, "catalogue:reviews-list", sale.slug, sale.product, sort_by=order)


def add_to_wish_list(shop: Shop, rng: Random) -> object:
    return post(shop.customer, "customer:wishlists-add-product", rng.choice(shop.sales).product)


def add_to_basket(shop: Shop, rng: Random) -> object:
    return post(shop.customer, "basket:add", rng.choice(shop.sales).product, quantity=1)


def view_basket(shop: Shop, rng: Random) -> object:
    return get(shop.customer, "basket:summary")


def check_out(shop: Shop, rng: Random) -> object:
    name = {"first_name": shop.visitor.first_name, "last_name": shop.visitor.last_name}
    address = {"line1": "1 Low Road", "line4": "Leeds", "postcode": "LS1 4AP", "country": "GB"}
    post(shop.customer, "checkout:shipping-address", **name, **address)
    shop.customer.get(reverse("checkout:shipping-method"))  # takes the only one, and redirects
    response = shop.customer.post(reverse("checkout:preview"), {"action": "place_order"})
    if response.get("Location") != reverse("checkout:thank-you"):
        raise RuntimeError(f"no order was placed: {response}")
    # Oscar numbers an order after its basket.
    number = str(100_000 + response.wsgi_request.basket.id)
    shop.pending.append(number)
    return number


def order_history(shop: Shop, rng: Random) -> object:
    return get(shop.customer, "customer:order-list")


def review_product(shop: Shop, rng: Random) -> object:
    sale = rng.choice(shop.sales)
    review = {"title": "Good", "body": "It does the job.", "score": rng.choice((3, 4, 5, 5))}
    return post(shop.customer, "catalogue:reviews-add", sale.slug, sale.product, **review)


def dashboard_home(shop: Shop, rng: Random) -> object:
    return get(shop.staff, "dashboard:index")


def find_orders(client: Client, **filters: object) -> object:
    # The form sends its empty order number too, and is ignored without it.
    return get(client, "dashboard:order-list", order_number="", **filters)


def orders_by_status(shop: Shop, rng: Random) -> object:
    [status] = rng.choices(list(PIPELINE), (5, 3, 1, 1))
    return find_orders(shop.staff, status=status, **(period(rng) if rng.random() < 0.5 else {}))


def orders_by_name(shop: Shop, rng: Random) -> object:
    return find_orders(shop.staff, name=rng.choice(shop.sales).last_name)


def orders_by_product(shop: Shop, rng: Random) -> object:
    sale, field = rng.choice(shop.sales), rng.choice(("upc", "partner_sku"))
    filters = {field: getattr(sale, field)} | (period(rng) if rng.random() < 0.5 else {})
    return find_orders(shop.staff, **filters)


def partners_orders(shop: Shop, rng: Random) -> object:
    return find_orders(shop.partner, status=rng.choice(("Pending", "Processing")))


def view_order(shop: Shop, rng: Random) -> object:
    return get(shop.staff, "dashboard:order-detail", rng.choice(shop.sales).number)


def process_order(shop: Shop, rng: Random) -> object:
    form = {"order_action": "change_order_status", "new_status": "Processing"}
    return post(shop.staff, "dashboard:order-detail", shop.pending.popleft(), **form)


def order_statistics(shop: Shop, rng: Random) -> object:
    return get(shop.staff, "dashboard:order-stats", **period(rng))


def find_products(shop: Shop, rng: Random) -> object:
    sale = rng.choice(shop.sales)
    query = rng.choice(({"upc": sale.upc}, {"title": sale.title.rsplit(maxsplit=1)[0]}))
    return get(shop.staff, "dashboard:catalogue-product-list", **query)


def find_customers(shop: Shop, rng: Random) -> object:
    sale = rng.choice(shop.sales)
    query = rng.choice(({"email": sale.email}, {"name": f"{sale.first_name} {sale.last_name}"}))
    return get(shop.staff, "dashboard:users-index", search="1", **query)


def moderate_reviews(shop: Shop, rng: Random) -> object:
    query = {"status": 0} if rng.random() < 0.7 else {"status": 1, **period(rng)}
    return get(shop.staff, "dashboard:reviews-list", **query)


def run_report(shop: Shop, rng: Random) -> object:
    reports = ("order_report", "product_analytics", "user_analytics", "open_baskets")
    [report] = rng.choices(reports, (3, 1, 1, 1))
    dates = {} if report.endswith("analytics") else period(rng)  # those take none
    return get(shop.staff, "dashboard:reports-index", report_type=report, **dates)


REQUESTS: dict[str, Callable[[Shop, Random], object]] = {
    "sign in": sign_in,
    "a range of products": browse_range,
    "a product": view_product,
    "a product's reviews": read_reviews,
    "add to the wish list": add_to_wish_list,
    "add to the basket": add_to_basket,
    "the basket": view_basket,
    "check out": check_out,
    "order history": order_history,
    "write a review": review_product,
    "dashboard home": dashboard_home,
    "orders by status": orders_by_status,
    "orders by customer name": orders_by_name,
    "orders by product": orders_by_product,
    "a supplier's orders": partners_orders,
    "an order": view_order,
    "change an order's status": process_order,
    "order statistics": order_statistics,
    "find products": find_products,
    "find customers": find_customers,
    "reviews to moderate": moderate_reviews,
    "a report": run_report,
}
