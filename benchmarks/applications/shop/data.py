"""Three years of a growing shop, in Oscar's tables.

Sales follow a power law over products, and favour those just launched. A category decides a
product's class, and mostly its supplier and price. An order's age mostly decides its status.
"""

import hashlib
from typing import Any

from psycopg.rows import namedtuple_row

from benchmarks.applications.loading import bulk_load, derive, fill, pick
from benchmarks.workloads import Connection

ORDERS, CUSTOMERS, PRODUCTS, VIEWS = 100_000, 30_000, 10_000, 300_000
DEPARTMENTS, SHELVES, PARTNERS, RANGES = 6, 8, 40, 24
STAFF_USER, PARTNER_USER, PASSWORD = "staff", "supplier", "secret"
PIPELINE = {
    "Pending": ("Processing", "Cancelled"),
    "Processing": ("Complete", "Cancelled"),
    "Complete": (),
    "Cancelled": (),
}
COUNTRIES = ("GB", "IE", "FR", "DE", "NL", "ES", "IT", "SE")
FIRST_NAMES = [
    a + b for a in ("Al", "Mar", "Jo", "Ev", "Sam", "Ti") for b in ("a", "ex", "ina", "o")
]
SURNAMES = [
    a + b + c
    for a in ("Ash", "Black", "Cold", "Dun", "Fair", "Green", "Hart", "King", "Mill", "North")
    for b in ("", "en", "ing", "er", "ow")
    for c in ("by", "field", "ford", "ham", "ley", "more", "ton", "well", "wood", "worth")
]
QUALITIES = ("Classic", "Little", "Modern", "Grand", "Blue", "Travel", "Winter", "Oak", "Silver")
THINGS = [
    a + b
    for a in ("book", "lamp", "tea", "rain", "garden", "game")
    for b in ("set", "box", "kit", "stand", "case", "cover", "rack", "bag")
]
# Recent sales, so that requests name customers and products as often as they are active.
TRAFFIC = """SELECT u.id AS customer, email, first_name, last_name, number, product_id AS product,
    p.slug, p.title, p.upc, partner_sku, o.status
FROM order_line l JOIN order_order o ON o.id = order_id JOIN auth_user u ON u.id = user_id
    JOIN catalogue_product p ON p.id = product_id
WHERE p.is_public ORDER BY l.id DESC LIMIT 10000"""


def load(db: Connection, seed: int, scale: float) -> list[Any]:
    orders, customers, products, views = (
        round(n * scale) for n in (ORDERS, CUSTOMERS, PRODUCTS, VIEWS)
    )
    with bulk_load(db, seed):
        _catalogue(db, products)
        _offers(db)
        _customers(db, customers)
        _orders(db, orders, customers, products)
        _baskets(db, orders, customers, products)
        _opinions(db)
        _analytics(db, views, customers, products)
    return db.cursor(row_factory=namedtuple_row).execute(TRAFFIC).fetchall()


def _when(share: str) -> str:
    """The time by which a share of all business was done. It ends now, as the dashboard expects."""
    return f"now() - (1 - sqrt({share})) * interval '1095 days'"


def _customer(item: str, share: str, count: int) -> str:
    """A newcomer, or one of the regulars, of whom the earliest are the keenest."""
    return f"""1 + floor({count} * {share} * CASE WHEN draw({item}, 1) < 0.4
        THEN 1 - 0.02 * draw({item}, 2) ELSE draw({item}, 2) ^ 1.5 END * 0.99999)::int"""


def _product(item: str, share: str, count: int) -> str:
    """A new arrival, or a steady seller. A fifth of the products were there from the start."""
    return f"""1 + floor({count} * (0.2 + 0.8 * {share}) * CASE WHEN draw({item}, 3) < 0.4
        THEN 1 - draw({item}, 4) ^ 3 ELSE draw({item}, 4) ^ 3 END * 0.99999)::int"""


def _catalogue(db: Connection, count: int) -> None:
    shelves = DEPARTMENTS * SHELVES
    derive(
        db,
        "products",
        f"""SELECT i AS product, shelf, 1 + shelf / {SHELVES} AS department,
            {pick(QUALITIES, "draw(i, 11) ^ 2")} || ' '
                || {pick(THINGS, f"(shelf + 0.5) / {shelves}")} || ' ' || i AS title,
            (5000000000000 + i * 7919::bigint)::text AS upc, 'SKU-' || i AS sku,
            1 + CASE WHEN draw(i, 12) < 0.8 THEN shelf / 3
                ELSE floor({PARTNERS} * draw(i, 13))::int END AS partner,
            round(((4 + shelf) * exp(1.5 * draw(i, 14)))::numeric, 2) AS price,
            {_when(f"greatest(0, i::float8 / {count} - 0.2) / 0.8")} AS launched
        FROM generate_series(1, {count}) i,
            LATERAL (SELECT floor({shelves} * draw(i, 10) ^ 2)::int AS shelf) s""",
    )
    departments = f"generate_series(1, {DEPARTMENTS}) d"
    fill(
        db,
        "catalogue_productclass",
        f"""SELECT d AS id, 'Class ' || d AS name, 'class-' || d AS slug,
            true AS requires_shipping, true AS track_stock
        FROM {departments}""",
    )
    # Shelf 0 stands for the department itself. Treebeard's paths have four digits a level.
    fill(
        db,
        "catalogue_category",
        f"""SELECT CASE s WHEN 0 THEN d ELSE {DEPARTMENTS} + (d - 1) * {SHELVES} + s END AS id,
            '000' || d || CASE s WHEN 0 THEN '' ELSE '000' || s END AS path,
            1 + sign(s) AS depth, {SHELVES} * (s = 0)::int AS numchild,
            'Category ' || d || s AS name, 'category-' || d || s AS slug, true AS is_public,
            true AS ancestors_are_public
        FROM {departments}, generate_series(0, {SHELVES}) s""",
    )
    fill(
        db,
        "catalogue_product",
        f"""SELECT product AS id, 'standalone' AS structure, upc, title,
            lower(replace(title, ' ', '-')) AS slug,
            repeat(title || ' is well made. ', 8) AS description, launched AS date_created,
            launched AS date_updated, true AS is_discountable, department AS product_class_id,
            draw(product, 15) > 0.15 * (1 - product::float8 / {count}) AS is_public
        FROM products""",
    )
    fill(
        db,
        "catalogue_productcategory",
        f"SELECT product AS product_id, {DEPARTMENTS} + 1 + shelf AS category_id FROM products",
    )
    fill(
        db,
        "catalogue_productimage",
        """SELECT product AS product_id, 'images/' || product || '.jpg' AS original,
            launched AS date_created
        FROM products""",
    )
    fill(
        db,
        "catalogue_productattribute",
        f"""SELECT 4 * d + a AS id, 'Feature ' || a AS name, 'feature_' || a AS code,
            'text' AS type, d AS product_class_id
        FROM {departments}, generate_series(1, 4) a""",
    )
    fill(
        db,
        "catalogue_productattributevalue",
        """SELECT product AS product_id, 4 * department + a AS attribute_id,
            'grade ' || floor(30 ^ draw(4 * product + a, 16)) AS value_text
        FROM products, generate_series(1, 4) a""",
    )
    fill(
        db,
        "partner_partner",
        f"""SELECT p AS id, 'partner-' || p AS code, 'Partner ' || p AS name
        FROM generate_series(1, {PARTNERS}) p""",
    )
    fill(
        db,
        "partner_stockrecord",
        """SELECT product AS id, product AS product_id, partner AS partner_id,
            sku AS partner_sku, 'GBP' AS price_currency, price,
            500 + 2000 * draw(product, 17) AS num_in_stock, 0 AS num_allocated,
            10 AS low_stock_threshold, launched AS date_created, launched AS date_updated
        FROM products""",
    )
    fill(
        db,
        "partner_stockalert",
        """SELECT product AS stockrecord_id, 10 AS threshold, launched AS date_created,
            CASE WHEN launched > now() - interval '30 days' THEN 'Open' ELSE 'Closed' END AS status
        FROM products WHERE draw(product, 18) < 0.3""",
    )
    db.execute("REFRESH MATERIALIZED VIEW catalogue_product_category_hierarchy")


def _offers(db: Connection) -> None:
    """Odd ranges are a category, and even ones a list of products. The first is on offer."""
    ranges = f"generate_series(1, {RANGES}) r"
    fill(
        db,
        "offer_range",
        f"""SELECT r AS id, 'Range ' || r AS name, 'range-' || r AS slug, true AS is_public,
            now() AS date_created
        FROM {ranges}""",
    )
    fill(
        db,
        "offer_range_included_categories",
        f"""SELECT r AS range_id, {DEPARTMENTS} + 2 * r AS category_id
        FROM {ranges} WHERE r % 2 = 1""",
    )
    fill(
        db,
        "offer_rangeproduct",
        f"""SELECT r AS range_id, product AS product_id, product AS display_order
        FROM {ranges}, products WHERE r % 2 = 0 AND draw(100 * product + r, 20) < 0.04 / r""",
    )
    fill(db, "offer_condition", "SELECT 1 AS id, 'Count' AS type, 1 AS value, 1 AS range_id")
    fill(db, "offer_benefit", "SELECT 1 AS id, 'Percentage' AS type, 10 AS value, 1 AS range_id")
    fill(
        db,
        "offer_conditionaloffer",
        """SELECT 'Sale' AS name, 'sale' AS slug, 'Site' AS offer_type, 'Open' AS status,
            1 AS condition_id, 1 AS benefit_id, true AS exclusive, now() AS date_created""",
    )


def _customers(db: Connection, count: int) -> None:
    derive(
        db,
        "customers",
        f"""SELECT i AS customer, {pick(FIRST_NAMES, "draw(i, 30) ^ 2")} AS first_name,
            {pick(SURNAMES, "draw(i, 31) ^ 2")} AS last_name,
            {pick(COUNTRIES, "draw(i, 32) ^ 6")} AS country,
            {_when(f"(i - 1.0) / {count}")} AS joined
        FROM generate_series(1, {count}) i""",
    )
    digest = hashlib.md5(f"salt{PASSWORD}".encode(), usedforsecurity=False).hexdigest()
    fill(
        db,
        "address_country",
        f"""SELECT c AS iso_3166_1_a2, c AS printable_name, c AS name,
            true AS is_shipping_country
        FROM unnest('{{{",".join(COUNTRIES)}}}'::text[]) c""",
    )
    fill(
        db,
        "auth_user",
        f"""SELECT customer AS id, 'customer' || customer AS username,
            'md5$salt${digest}' AS password, first_name, last_name,
            lower(first_name || '.' || last_name) || customer || '@example.com' AS email,
            true AS is_active, joined AS date_joined, joined AS last_login
        FROM customers""",
    )
    fill(
        db,
        "auth_user",
        f"""SELECT {count} + n AS id, name AS username, name || '@example.com' AS email,
            true AS is_active, n = 1 AS is_staff, n = 1 AS is_superuser,
            {_when("0")} AS date_joined
        FROM (VALUES (1, '{STAFF_USER}'), (2, '{PARTNER_USER}')) v(n, name)""",
    )
    fill(db, "partner_partner_users", f"SELECT 3 AS partner_id, {count + 2} AS user_id")
    fill(
        db,
        "auth_user_user_permissions",
        f"""SELECT {count + 2} AS user_id, id AS permission_id
        FROM auth_permission WHERE codename = 'dashboard_access'""",
    )
    fill(
        db,
        "address_useraddress",
        """SELECT customer AS user_id, first_name, last_name,
            customer || ' High Street' AS line1, 'Town' AS line4, country AS country_id,
            customer AS hash, joined AS date_created
        FROM customers""",
    )


def _orders(db: Connection, count: int, customers: int, products: int) -> None:
    derive(
        db,
        "orders",
        f"""SELECT i AS sale, share, placed, {_customer("i", "share", customers)} AS customer,
            CASE WHEN draw(i, 40) < 0.04 THEN 'Cancelled'
                WHEN placed > now() - draw(i, 41) * interval '3 days' THEN 'Pending'
                WHEN placed > now() - draw(i, 41) * interval '10 days' THEN 'Processing'
                ELSE 'Complete' END AS status
        FROM generate_series(1, {count}) i, LATERAL (SELECT i::float8 / {count} AS share) s,
            LATERAL (SELECT {_when("share")} AS placed) p""",
    )
    derive(
        db,
        "lines",
        f"""SELECT row_number() OVER (ORDER BY sale, product) AS line, *
        FROM (SELECT DISTINCT sale, placed, customer, status, 1 + (draw(sale, 42) < 0.1)::int AS n,
                {_product("20 * sale + k", "share", products)} AS product
            FROM orders, generate_series(1, floor(8 ^ (draw(sale, 43) ^ 1.3))::int) k) drawn
        JOIN products USING (product) ORDER BY line""",
    )
    totals = """orders JOIN (SELECT sale, sum(n * price) AS total FROM lines GROUP BY sale) t
        USING (sale) ORDER BY sale"""
    fill(
        db,
        "order_shippingaddress",
        """SELECT sale AS id, first_name, last_name, customer || ' High Street' AS line1,
            'Town' AS line4, country AS country_id
        FROM orders JOIN customers USING (customer) ORDER BY sale""",
    )
    # Oscar numbers an order after its basket.
    fill(
        db,
        "order_order",
        f"""SELECT sale AS id, 100000 + sale AS number, sale AS basket_id, customer AS user_id,
            1 AS site_id, sale AS shipping_address_id, 'GBP' AS currency,
            total AS total_incl_tax, total AS total_excl_tax,
            'Free shipping' AS shipping_method, 'free-shipping' AS shipping_code, status,
            placed AS date_placed, true AS analytics_tracked
        FROM {totals}""",
    )
    fill(
        db,
        "order_line",
        """SELECT line AS id, sale AS order_id, product AS product_id,
            product AS stockrecord_id, partner AS partner_id,
            'Partner ' || partner AS partner_name, sku AS partner_sku, title, upc,
            n AS quantity, status, price AS unit_price_incl_tax, price AS unit_price_excl_tax,
            n * price AS line_price_incl_tax, n * price AS line_price_excl_tax,
            n * price AS line_price_before_discounts_incl_tax,
            n * price AS line_price_before_discounts_excl_tax
        FROM lines""",
    )
    fill(
        db,
        "order_lineprice",
        """SELECT line AS line_id, sale AS order_id, n AS quantity, price AS price_incl_tax,
            price AS price_excl_tax
        FROM lines""",
    )
    fill(
        db,
        "order_orderstatuschange",
        """SELECT sale AS order_id, 'Pending' AS old_status, status AS new_status,
            placed AS date_created
        FROM orders WHERE status <> 'Pending'""",
    )
    fill(
        db,
        "payment_sourcetype",
        """SELECT n AS id, c AS name, c AS code
        FROM unnest('{card,wallet,invoice}'::text[]) WITH ORDINALITY t(c, n)""",
    )
    fill(
        db,
        "payment_source",
        f"""SELECT sale AS order_id, 'GBP' AS currency,
            1 + floor(3 * draw(customer, 44) ^ 3) AS source_type_id, total AS amount_allocated,
            total AS amount_debited
        FROM {totals}""",
    )


def _baskets(db: Connection, orders: int, customers: int, products: int) -> None:
    """Each order had a basket, and a third of the customers have left one open."""
    fill(
        db,
        "basket_basket",
        """SELECT sale AS id, customer AS owner_id, 'Submitted' AS status,
            placed AS date_created, placed AS date_submitted
        FROM orders""",
    )
    fill(
        db,
        "basket_line",
        """SELECT sale AS basket_id, product || '_' || product AS line_reference,
            product AS product_id, product AS stockrecord_id, n AS quantity,
            'GBP' AS price_currency, price AS price_excl_tax, price AS price_incl_tax,
            placed AS date_created, placed AS date_updated
        FROM lines""",
    )
    derive(
        db,
        "abandoned",
        f"""SELECT *,
            {_product("-customer", f"customer::float8 / {customers}", products)} AS product
        FROM customers WHERE draw(customer, 50) < 0.33""",
    )
    fill(
        db,
        "basket_basket",
        f"""SELECT {orders} + customer AS id, customer AS owner_id, 'Open' AS status,
            joined AS date_created
        FROM abandoned""",
    )
    fill(
        db,
        "basket_line",
        f"""SELECT {orders} + customer AS basket_id,
            product || '_' || product AS line_reference, product AS product_id,
            product AS stockrecord_id, 1 AS quantity, 'GBP' AS price_currency,
            price AS price_excl_tax, price AS price_incl_tax, joined AS date_created,
            joined AS date_updated
        FROM abandoned JOIN products USING (product) ORDER BY customer""",
    )


def _opinions(db: Connection) -> None:
    """Buyers review products, and the newest reviews wait for a moderator."""
    fill(
        db,
        "reviews_productreview",
        """SELECT product AS product_id, customer AS user_id, 'About the ' || title AS title,
            repeat('It does the job. ', 1 + (12 * draw(line, 61))::int) AS body,
            5 - floor(5 * draw(line, 62) ^ (1 + 4 * draw(product, 63))) AS score,
            placed AS date_created,
            CASE WHEN placed > now() - interval '5 days' THEN 0
                WHEN draw(line, 64) < 0.05 THEN 2 ELSE 1 END AS status
        FROM (SELECT DISTINCT ON (product, customer) * FROM lines WHERE draw(line, 60) < 0.15
            ORDER BY product, customer, line) reviewed ORDER BY line""",
    )
    db.execute(
        """UPDATE catalogue_product SET rating = mean FROM (SELECT product_id, avg(score) AS mean
        FROM reviews_productreview WHERE status = 1 GROUP BY 1) r WHERE id = product_id"""
    )
    fill(
        db,
        "wishlists_wishlist",
        """SELECT customer AS id, customer AS owner_id, 'Default' AS name,
            to_hex(customer) AS key, 'Private' AS visibility, joined AS date_created
        FROM customers WHERE draw(customer, 65) < 0.2""",
    )
    fill(
        db,
        "wishlists_line",
        """SELECT customer AS wishlist_id, product AS product_id, title, 1 AS quantity
        FROM (SELECT DISTINCT customer, product, title FROM lines
            WHERE draw(customer, 65) < 0.2 AND draw(line, 66) < 0.4) wished
        ORDER BY customer, product""",
    )


def _analytics(db: Connection, views: int, customers: int, products: int) -> None:
    share = f"(i::float8 / {views})"
    fill(
        db,
        "analytics_userproductview",
        f"""SELECT {_customer("-i", share, customers)} AS user_id,
            {_product("-i", share, products)} AS product_id, {_when(share)} AS date_created
        FROM generate_series(1, {views}) i""",
    )
    fill(
        db,
        "analytics_productrecord",
        """SELECT product AS product_id, 12 * count(*) AS num_views,
            2 * count(*) AS num_basket_additions, sum(n) AS num_purchases, count(*) AS score
        FROM lines GROUP BY product ORDER BY product""",
    )
    fill(
        db,
        "analytics_userrecord",
        """SELECT customer AS user_id, 2 * count(*) AS num_product_views,
            count(*) AS num_basket_additions, count(DISTINCT sale) AS num_orders,
            count(*) AS num_order_lines, sum(n) AS num_order_items,
            sum(n * price) AS total_spent, max(placed) AS date_last_order
        FROM lines GROUP BY customer ORDER BY customer""",
    )
