/*
 * facts.c
 *	  Reading the counts that were declared or learnt.
 */
#include "postgres.h"

#include <math.h>

#include "access/xact.h"
#include "catalog/pg_type.h"
#include "utils/array.h"
#include "utils/timestamp.h"

#include "store/store.h"

/* Return the share of its lifetime that a fact has used; it expires at 1. */
double
qs_fact_age(const QsStoredFact *fact)
{
	double		seconds;

	if (fact->declared)
		return 0;
	seconds = (double) (GetCurrentStatementStartTimestamp() - fact->recorded_at) / USECS_PER_SEC;
	return Max(seconds, 0) / qs_fact_lifetime;
}

static int
newest_first(const ListCell *a, const ListCell *b)
{
	const QsStoredFact *left = lfirst(a);
	const QsStoredFact *right = lfirst(b);

	return timestamp_cmp_internal(right->recorded_at, left->recorded_at);
}

/* Return NULL for a fact that this version cannot use. */
static QsStoredFact *
read_fact(QsStoreScan *row)
{
	int			format = DatumGetInt16(qs_store_value(row, "format", INT2OID));
	QsStoredFact *fact;
	Datum	   *keys;

	if (format < QS_OLDEST_KEY_FORMAT || format > QS_KEY_FORMAT)
		return NULL;

	fact = palloc0(sizeof(QsStoredFact));
	deconstruct_array(DatumGetArrayTypeP(qs_store_value(row, "keys", INT8ARRAYOID)),
					  INT8OID, sizeof(int64), FLOAT8PASSBYVAL, TYPALIGN_DOUBLE,
					  &keys, NULL, &fact->nkeys);
	fact->keys = palloc(fact->nkeys * sizeof(uint64));
	for (int i = 0; i < fact->nkeys; i++)
		fact->keys[i] = DatumGetInt64(keys[i]);
	pfree(keys);

	fact->declared = DatumGetBool(qs_store_value(row, "declared", BOOLOID));
	fact->rows = DatumGetFloat8(qs_store_value(row, "rows", FLOAT8OID));
	fact->table_rows = DatumGetFloat8(qs_store_value(row, "table_rows", FLOAT8OID));
	fact->recorded_at = DatumGetTimestampTz(qs_store_value(row, "recorded_at", TIMESTAMPTZOID));
	return fact->nkeys > 0 && isfinite(fact->rows) && fact->table_rows > 0 ? fact : NULL;
}

/* The synopsis's time is 0 if there is none. */
void
qs_read_facts(QsTable *table, QsHistory history, TimestampTz built_at, int64 changes_at_build)
{
	TimestampTz refreshed_at = Max(built_at, history.analyzed_at);
	int64		changes = built_at > history.analyzed_at ? changes_at_build : history.changes_at_analyze;
	QsStoreScan scan;

	qs_store_begin(&scan, "_facts", table->key.relid);
	while (qs_store_next(&scan))
	{
		QsStoredFact *fact;

		if (DatumGetBool(qs_store_value(&scan, "inherited", BOOLOID)) != table->key.inherited ||
			(fact = read_fact(&scan)) == NULL)
			continue;

		fact->changes = DatumGetInt64(qs_store_value(&scan, "changes", INT8OID));
		if (!fact->declared && refreshed_at > fact->recorded_at)
			fact->lag = qs_lag(fact->changes, changes, fact->table_rows);

		if (qs_store_is_null(&scan, "joined"))
			table->facts = lappend(table->facts, fact);
		else
			table->join_facts = lappend(table->join_facts, fact);
	}
	qs_store_end(&scan);
	list_sort(table->facts, newest_first);
}
