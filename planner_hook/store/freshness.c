/*
 * freshness.c
 *	  How much a table changed between two of the things known about it.
 *
 * Only differences in freshness matter.  The newest source is the best there
 * is, however old it may be.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_class.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "utils/pgstat_internal.h"
#include "utils/syscache.h"

#include "store/store.h"

PG_FUNCTION_INFO_V1(qs_changes);

/* Count what this connection wrote and has not yet reported. */
static int64
unreported_changes(Oid relid)
{
	PgStat_TableStatus *status = find_tabstat_entry(relid);
	int64		changes;

	if (status == NULL)
		return 0;

	changes = qs_pending_changes(status);
	for (PgStat_TableXactStatus *open = qs_open_transactions(status); open; open = open->upper)
		changes += open->tuples_inserted + open->tuples_updated + open->tuples_deleted;
	return changes;
}

/* All of it is zero on a standby and after a crash. */
QsHistory
qs_history(Oid relid)
{
	QsHistory	history = {0};
	PgStat_EntryRef *reference;

	/* The usual functions would freeze what the transaction later sees in pg_stat views. */
	reference = pgstat_get_entry_ref(PGSTAT_KIND_RELATION, MyDatabaseId, relid, false, NULL);
	if (reference != NULL)
	{
		PgStat_StatTabEntry *entry = &((PgStatShared_Relation *) reference->shared_stats)->stats;

		pgstat_lock_entry_shared(reference, false);
		history.changes = entry->tuples_inserted + entry->tuples_updated + entry->tuples_deleted;
		history.changes_at_analyze = history.changes - qs_changes_since_analyze(entry);
		history.analyzed_at = qs_analyzed_at(entry);
		pgstat_unlock_entry(reference);
	}
	history.changes += unreported_changes(relid);
	return history;
}

/* Return the share of a table's rows that were written between two readings. */
double
qs_lag(int64 changes_then, int64 changes_later, double rows)
{
	return Min(Max(changes_later - changes_then, 0) / Max(rows, 1), 1);
}

/* Return pg_class.reltuples, which is negative if unknown. */
double
qs_catalog_rows(Oid relid)
{
	HeapTuple	row = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	double		rows = -1;

	if (HeapTupleIsValid(row))
	{
		rows = ((Form_pg_class) GETSTRUCT(row))->reltuples;
		ReleaseSysCache(row);
	}
	return rows;
}

Datum
qs_changes(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(qs_history(PG_GETARG_OID(0)).changes);
}
