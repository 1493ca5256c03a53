-- Analytic queries on the TPC-DS schema that are not TPC-DS's own, for `benchmarks.tpc --own`.
-- A blank line ends each. Every one is run with several seeded values for the names in braces.

-- Customers who spent more this year than last
WITH spent AS (SELECT ss_customer_sk AS customer, d_year, sum(ss_net_paid) AS paid
  FROM store_sales JOIN date_dim ON d_date_sk = ss_sold_date_sk WHERE d_year IN ({year}, {year} + 1) GROUP BY 1, 2)
SELECT ca_state, count(*) FROM spent a JOIN spent b USING (customer) JOIN customer ON c_customer_sk = customer
JOIN customer_address ON ca_address_sk = c_current_addr_sk
WHERE a.d_year = {year} AND b.d_year = {year} + 1 AND b.paid > a.paid GROUP BY 1

-- Retention from one month to the next
WITH active AS (SELECT ws_bill_customer_sk AS customer, d_month_seq AS month
  FROM web_sales JOIN date_dim ON d_date_sk = ws_sold_date_sk WHERE d_year = {year} GROUP BY 1, 2)
SELECT a.month, count(*), count(b.customer) FROM active a
LEFT JOIN active b ON b.customer = a.customer AND b.month = a.month + 1 GROUP BY 1

-- The best items of each class
SELECT * FROM (SELECT i_class, i_item_id, sum(cs_ext_sales_price), rank() OVER (PARTITION BY i_class ORDER BY sum(cs_ext_sales_price) DESC) AS place
  FROM catalog_sales JOIN item ON i_item_sk = cs_item_sk JOIN date_dim ON d_date_sk = cs_sold_date_sk
  WHERE i_category = '{category}' AND d_year = {year} AND d_moy = {month} GROUP BY 1, 2) ranked WHERE place <= 3

-- Rates of return by brand
SELECT i_brand, count(*), count(sr_ticket_number) FROM store_sales JOIN item ON i_item_sk = ss_item_sk
JOIN date_dim ON d_date_sk = ss_sold_date_sk
LEFT JOIN store_returns ON sr_item_sk = ss_item_sk AND sr_ticket_number = ss_ticket_number
WHERE i_category = '{category}' AND d_date BETWEEN '{year}-{month}-01' AND date '{year}-{month}-01' + 45 GROUP BY 1

-- Items that one channel did not sell in a month
SELECT count(*) FROM item WHERE i_category = '{category}' AND NOT EXISTS (
  SELECT FROM web_sales JOIN date_dim ON d_date_sk = ws_sold_date_sk WHERE ws_item_sk = i_item_sk AND d_year = {year} AND d_moy = {month})

-- Customers of a state who use two channels
SELECT c_birth_year / 10, count(*) FROM customer JOIN customer_address ON ca_address_sk = c_current_addr_sk
WHERE ca_state = '{state}' AND c_customer_sk IN (SELECT ws_bill_customer_sk FROM web_sales, date_dim WHERE d_date_sk = ws_sold_date_sk AND d_year = {year})
AND EXISTS (SELECT FROM catalog_sales, date_dim WHERE d_date_sk = cs_sold_date_sk AND cs_bill_customer_sk = c_customer_sk AND d_year = {year} AND d_qoy = {quarter})
GROUP BY 1

-- All channels by week
SELECT d_week_seq, channel, sum(paid) FROM (SELECT 'store' AS channel, ss_sold_date_sk AS day, ss_item_sk AS item, ss_net_paid AS paid FROM store_sales
  UNION ALL SELECT 'web', ws_sold_date_sk, ws_item_sk, ws_net_paid FROM web_sales
  UNION ALL SELECT 'catalog', cs_sold_date_sk, cs_item_sk, cs_net_paid FROM catalog_sales) sales
JOIN date_dim ON d_date_sk = day JOIN item ON i_item_sk = item
WHERE d_year = {year} AND d_qoy = {quarter} AND i_manager_id < {percent} GROUP BY 1, 2

-- A moving average of daily sales
SELECT d_date, avg(sum(ss_net_paid)) OVER (ORDER BY d_date ROWS 6 PRECEDING) FROM store_sales
JOIN date_dim ON d_date_sk = ss_sold_date_sk JOIN store ON s_store_sk = ss_store_sk
WHERE d_year = {year} AND d_moy BETWEEN {month} AND {month} + 2 AND s_number_employees > 220 + {percent} / 2 GROUP BY 1

-- Large baskets, and who buys them
SELECT hd_buy_potential, count(*) FROM (SELECT ss_ticket_number, ss_customer_sk, sum(ss_net_paid) AS paid FROM store_sales
  JOIN date_dim ON d_date_sk = ss_sold_date_sk WHERE d_year = {year} AND d_dow IN (0, 6) GROUP BY 1, 2 HAVING sum(ss_net_paid) > 20000 + 400 * {percent}) large
JOIN customer ON c_customer_sk = ss_customer_sk JOIN household_demographics ON hd_demo_sk = c_current_hdemo_sk GROUP BY 1

-- Things bought together
SELECT other.i_category, count(*) FROM store_sales a JOIN store_sales b ON b.ss_ticket_number = a.ss_ticket_number AND b.ss_sold_date_sk = a.ss_sold_date_sk
JOIN item own ON own.i_item_sk = a.ss_item_sk JOIN item other ON other.i_item_sk = b.ss_item_sk JOIN date_dim ON d_date_sk = a.ss_sold_date_sk
WHERE own.i_category = '{category}' AND own.i_manager_id < {percent} AND d_year = {year} AND d_moy = {month} GROUP BY 1

-- The latest orders from a state
SELECT cs_order_number, cs_sold_date_sk FROM catalog_sales JOIN customer_address ON ca_address_sk = cs_bill_addr_sk
JOIN item ON i_item_sk = cs_item_sk WHERE ca_state = '{state}' AND i_category = '{category}' ORDER BY cs_sold_date_sk DESC NULLS FIRST LIMIT 50

-- The first sales of a late year
SELECT ss_ticket_number, d_date FROM store_sales JOIN date_dim ON d_date_sk = ss_sold_date_sk
WHERE d_year = {year} + 1 AND d_moy = {month} AND ss_quantity > {percent} ORDER BY ss_sold_date_sk LIMIT 20

-- Stock against demand
WITH demand AS (SELECT cs_item_sk AS item, cs_warehouse_sk AS warehouse, sum(cs_quantity) AS wanted FROM catalog_sales
  JOIN date_dim ON d_date_sk = cs_sold_date_sk WHERE d_year = {year} AND d_moy = {month} GROUP BY 1, 2),
stock AS (SELECT inv_item_sk AS item, inv_warehouse_sk AS warehouse, avg(inv_quantity_on_hand) AS held FROM inventory
  JOIN date_dim ON d_date_sk = inv_date_sk WHERE d_year = {year} AND d_moy = {month} GROUP BY 1, 2)
SELECT w_warehouse_name, count(*) FROM demand JOIN stock USING (item, warehouse) JOIN warehouse ON w_warehouse_sk = warehouse
WHERE wanted > held / 4 GROUP BY 1

-- Two channels side by side, by day
WITH web AS (SELECT ws_sold_date_sk AS day, sum(ws_net_paid) AS paid FROM web_sales WHERE ws_quantity > {percent} GROUP BY 1),
returned AS (SELECT wr_returned_date_sk AS day, sum(wr_return_amt) AS amount FROM web_returns GROUP BY 1)
SELECT d_moy, sum(paid), sum(amount) FROM web FULL JOIN returned USING (day) JOIN date_dim ON d_date_sk = day WHERE d_year = {year} GROUP BY 1

-- A report with no missing days
SELECT day, count(ws_item_sk) FROM generate_series(timestamp '{year}-{month}-01', timestamp '{year}-{month}-14', '1 day') day
LEFT JOIN date_dim ON d_date = day::date LEFT JOIN web_sales ON ws_sold_date_sk = d_date_sk GROUP BY 1

-- Those who returned something, or bought a lot
SELECT cd_education_status, count(*) FROM customer JOIN customer_demographics ON cd_demo_sk = c_current_cdemo_sk
WHERE cd_marital_status = '{marital}' AND (c_customer_sk IN (SELECT wr_returning_customer_sk FROM web_returns WHERE wr_return_amt > 100 * {percent})
  OR c_customer_sk IN (SELECT cs_bill_customer_sk FROM catalog_sales WHERE cs_net_paid > 20000)) GROUP BY 1

-- Sales above their item's average
SELECT i_class, count(*) FROM web_sales JOIN item ON i_item_sk = ws_item_sk JOIN date_dim ON d_date_sk = ws_sold_date_sk
JOIN (SELECT ws_item_sk AS item, avg(ws_sales_price) AS usual FROM web_sales GROUP BY 1) prices ON item = ws_item_sk
WHERE i_category = '{category}' AND d_year = {year} AND d_holiday = 'N' AND d_qoy = {quarter} AND ws_sales_price > 2 * usual GROUP BY 1

-- Cohorts by first purchase
WITH first AS (SELECT cs_bill_customer_sk AS customer, min(cs_sold_date_sk) AS day FROM catalog_sales GROUP BY 1)
SELECT later.d_year, count(DISTINCT customer) FROM first JOIN date_dim began ON began.d_date_sk = day
JOIN web_sales ON ws_bill_customer_sk = customer JOIN date_dim later ON later.d_date_sk = ws_sold_date_sk
WHERE began.d_year = {year} AND began.d_moy = {month} GROUP BY 1

-- Promotions, by who responds
SELECT p_channel_email, cd_gender, avg(ss_coupon_amt) FROM store_sales JOIN promotion ON p_promo_sk = ss_promo_sk
JOIN customer_demographics ON cd_demo_sk = ss_cdemo_sk JOIN date_dim ON d_date_sk = ss_sold_date_sk JOIN time_dim ON t_time_sk = ss_sold_time_sk
WHERE cd_marital_status = '{marital}' AND cd_dep_count = {quarter} AND t_hour BETWEEN 17 AND 19 AND t_meal_time = 'dinner' AND d_year = {year} AND d_qoy = {quarter}
GROUP BY ROLLUP (1, 2)

-- Slow shipments that came back
SELECT sm_type, r_reason_desc, count(*) FROM catalog_sales JOIN catalog_returns ON cr_item_sk = cs_item_sk AND cr_order_number = cs_order_number
JOIN ship_mode ON sm_ship_mode_sk = cs_ship_mode_sk JOIN reason ON r_reason_sk = cr_reason_sk
JOIN date_dim sold ON sold.d_date_sk = cs_sold_date_sk JOIN date_dim back ON back.d_date_sk = cr_returned_date_sk
WHERE sold.d_year = {year} AND back.d_year = {year} AND sold.d_qoy = {quarter} AND cs_ship_date_sk - cs_sold_date_sk > {percent} GROUP BY 1, 2

-- Gaps between a customer's visits
SELECT width_bucket(gap, 0, 400, 8), count(*) FROM (SELECT day - lag(day) OVER (PARTITION BY customer ORDER BY day) AS gap
  FROM (SELECT DISTINCT ss_customer_sk AS customer, ss_sold_date_sk AS day FROM store_sales JOIN customer ON c_customer_sk = ss_customer_sk
    JOIN customer_address ON ca_address_sk = c_current_addr_sk WHERE ca_state = '{state}' AND ca_country = 'United States' AND c_birth_month = {month}) visits) gaps GROUP BY 1

-- Store customers whom the web has not reached
SELECT count(*) FROM (SELECT ss_customer_sk FROM store_sales JOIN date_dim ON d_date_sk = ss_sold_date_sk WHERE d_year = {year} AND d_moy = {month}
  EXCEPT SELECT ws_bill_customer_sk FROM web_sales JOIN date_dim ON d_date_sk = ws_sold_date_sk WHERE d_year = {year}) missed
JOIN customer ON c_customer_sk = ss_customer_sk WHERE c_preferred_cust_flag = 'Y'

-- The last order of some customers
SELECT c_customer_id, latest.* FROM customer JOIN customer_address ON ca_address_sk = c_current_addr_sk
LEFT JOIN LATERAL (SELECT cs_order_number, cs_net_paid FROM catalog_sales WHERE cs_bill_customer_sk = c_customer_sk ORDER BY cs_sold_date_sk DESC LIMIT 1) latest ON true
WHERE ca_state = '{state}' AND c_birth_month = {month} AND c_birth_year > 1980

-- Growth of each brand over the year before
WITH monthly AS (SELECT i_brand_id AS brand, d_year, d_moy, sum(ws_ext_sales_price) AS sold FROM web_sales JOIN item ON i_item_sk = ws_item_sk
  JOIN date_dim ON d_date_sk = ws_sold_date_sk WHERE i_category = '{category}' GROUP BY 1, 2, 3)
SELECT now.brand, avg(now.sold / nullif(before.sold, 0)) FROM monthly now JOIN monthly before USING (brand, d_moy)
WHERE now.d_year = {year} + 1 AND before.d_year = {year} GROUP BY 1

-- Sales of the best sellers
WITH best AS (SELECT ss_item_sk AS item FROM store_sales JOIN date_dim ON d_date_sk = ss_sold_date_sk
  WHERE d_year = {year} AND d_moy = {month} GROUP BY 1 ORDER BY sum(ss_quantity) DESC LIMIT 10 * {percent})
SELECT cc_name, sum(cs_net_profit) FROM catalog_sales JOIN call_center ON cc_call_center_sk = cs_call_center_sk JOIN date_dim ON d_date_sk = cs_sold_date_sk
WHERE cs_item_sk IN (TABLE best) AND d_year = {year} GROUP BY 1

-- Orders with no return, from wealthy households
SELECT web_name, count(*) FROM web_sales JOIN web_site ON web_site_sk = ws_web_site_sk JOIN household_demographics ON hd_demo_sk = ws_bill_hdemo_sk
JOIN income_band ON ib_income_band_sk = hd_income_band_sk JOIN date_dim ON d_date_sk = ws_ship_date_sk
LEFT JOIN web_returns ON wr_item_sk = ws_item_sk AND wr_order_number = ws_order_number
WHERE wr_return_quantity IS NULL AND ib_lower_bound > 2000 * {percent} AND d_year = {year} AND d_moy = {month} GROUP BY 1

-- Bought in a store, and then on the web
SELECT i_category, count(*) FROM store_sales JOIN date_dim shop ON shop.d_date_sk = ss_sold_date_sk
JOIN web_sales ON ws_bill_customer_sk = ss_customer_sk JOIN date_dim web ON web.d_date_sk = ws_sold_date_sk JOIN item ON i_item_sk = ws_item_sk
WHERE shop.d_year = {year} AND shop.d_moy = {month} AND web.d_date BETWEEN shop.d_date AND shop.d_date + 7 AND web.d_year = {year} GROUP BY 1

-- Each county's share of its state
SELECT * FROM (SELECT ca_county, sum(sr_return_amt) / sum(sum(sr_return_amt)) OVER (PARTITION BY ca_state) AS share FROM store_returns
  JOIN customer_address ON ca_address_sk = sr_addr_sk JOIN date_dim ON d_date_sk = sr_returned_date_sk
  WHERE ca_state IN ('{state}', 'TX') AND ca_gmt_offset <= -5 AND d_year = {year} AND d_fy_year = {year} GROUP BY ca_state, ca_county) shares WHERE share > 0.01

-- Loyal customers and their returns
SELECT count(*), sum(sr_return_amt) FROM store_returns JOIN date_dim ON d_date_sk = sr_returned_date_sk WHERE d_year = {year} AND sr_customer_sk IN (
  SELECT ws_bill_customer_sk FROM web_sales GROUP BY 1 HAVING count(*) > 20 + {percent} / 2)

-- Items of a list, across the channels
SELECT i_item_id, (SELECT sum(ss_quantity) FROM store_sales WHERE ss_item_sk = i_item_sk), coalesce(web.sold, 0) FROM item
JOIN jsonb_array_elements_text('[{percent}, {month}, {year}, 5003]') listed ON i_item_sk = listed::int
LEFT JOIN (SELECT ws_item_sk, sum(ws_quantity) AS sold FROM web_sales GROUP BY 1) web ON ws_item_sk = i_item_sk

-- A region's customers with everything optional
SELECT count(*), count(sr_item_sk), count(cr_item_sk) FROM customer JOIN customer_address ON ca_address_sk = c_current_addr_sk
LEFT JOIN store_returns ON sr_customer_sk = c_customer_sk AND sr_return_amt > 300 * {percent} AND sr_return_quantity < 20
LEFT JOIN catalog_returns ON cr_returning_customer_sk = c_customer_sk AND cr_return_amount < 0
WHERE ca_state = '{state}' AND ca_country = 'United States' AND ca_location_type = 'condo'

-- Stock that ran low, for dear items
SELECT i_item_id, min(d_date) FROM inventory JOIN item ON i_item_sk = inv_item_sk JOIN date_dim ON d_date_sk = inv_date_sk
WHERE inv_quantity_on_hand < {percent} AND i_category = '{category}' AND i_current_price > 50 AND i_wholesale_cost > 20 AND d_year = {year} AND d_qoy = {quarter}
AND EXISTS (SELECT FROM catalog_sales WHERE cs_item_sk = i_item_sk AND cs_quantity > 95) GROUP BY 1

-- Profit by tier of customer
WITH value AS (SELECT customer, ntile(5) OVER (ORDER BY sum(paid)) AS tier FROM (
  SELECT ws_bill_customer_sk AS customer, ws_net_paid AS paid, ws_sold_date_sk AS day FROM web_sales
  UNION ALL SELECT cs_bill_customer_sk, cs_net_paid, cs_sold_date_sk FROM catalog_sales) sales
  WHERE day IN (SELECT d_date_sk FROM date_dim WHERE d_year = {year} AND d_qoy = {quarter}) GROUP BY 1)
SELECT tier, sum(ss_net_profit) FROM value JOIN store_sales ON ss_customer_sk = customer JOIN date_dim ON d_date_sk = ss_sold_date_sk
WHERE d_year = {year} + 1 AND d_moy = {month} GROUP BY 1

-- Gifts sent to another state
SELECT ship.ca_state, count(*) FROM catalog_sales JOIN customer_address bill ON bill.ca_address_sk = cs_bill_addr_sk
JOIN customer_address ship ON ship.ca_address_sk = cs_ship_addr_sk JOIN date_dim ON d_date_sk = cs_sold_date_sk JOIN catalog_page ON cp_catalog_page_sk = cs_catalog_page_sk
WHERE bill.ca_state = '{state}' AND ship.ca_state <> bill.ca_state AND d_year = {year} AND d_moy = 12 AND d_qoy = 4 AND cp_type = 'monthly' GROUP BY 1
