/*
 * freshness.c
 *	  How much a table changed between two of the things known about it.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "access/transam.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/pg_class.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "storage/bufmgr.h"
#include "utils/pgstat_internal.h"
#include "utils/rel.h"
#include "utils/syscache.h"

#include "store/store.h"

PG_FUNCTION_INFO_V1(qs_changes);
PG_FUNCTION_INFO_V1(qs_mark);
PG_FUNCTION_INFO_V1(qs_written_since);

/* The rows after which a table of unknown size is looked at. */
#define FIRST_STEP 50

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

/*
 * Return a number that changes whenever this database's cumulative statistics
 * lose counts.
 *
 * pg_stat_reset() and its relatives stamp the database.  A crash, an upgrade or
 * a new standby discards all statistics, which stamps those of the whole
 * server, such as the archiver's.
 */
static int64
stats_epoch(void)
{
	PgStat_EntryRef *reference = pgstat_get_entry_ref(PGSTAT_KIND_DATABASE, MyDatabaseId, InvalidOid,
													  false, NULL);
	TimestampTz reset_at = 0;

	if (reference != NULL)
	{
		pgstat_lock_entry_shared(reference, false);
		reset_at = ((PgStatShared_Database *) reference->shared_stats)->stats.stat_reset_timestamp;
		pgstat_unlock_entry(reference);
	}
	return (int64) (qs_mix(reset_at, pgStatLocal.shmem->archiver.stats.stat_reset_timestamp) | 1);
}

/* Count what the open transaction wrote, which joins the tally only as it commits. */
static int64
uncommitted_changes(Oid relid)
{
	PgStat_SubXactStatus *innermost;
	int64		changes = 0;

	if (!TransactionIdIsValid(GetTopTransactionIdIfAny()))
		return 0;

	innermost = pgstat_get_xact_stack_level(GetCurrentTransactionNestLevel());
	for (PgStat_SubXactStatus *level = innermost; level != NULL; level = level->prev)
		for (PgStat_TableXactStatus *open = level->first; open != NULL; open = open->next)
			if (qs_counted_table(open->parent) == relid)
				changes += open->tuples_inserted + open->tuples_updated + open->tuples_deleted;
	return changes;
}

/* Have writers tally this table's rows, and call for a sweep whenever a rebuild may be due. */
void
qs_watch_writes(Oid relid)
{
	double		rows = qs_catalog_rows(relid);

	qs_start_tally(relid, rows > 0 ? QS_REBUILD_SHARE * rows : FIRST_STEP);
}

/*
 * Say how many rows of a table, without its children, were written since a
 * mark.
 *
 * Our own tally is exact as of the last commit, but lasts only until a restart.
 * The cumulative statistics outlive a clean one, but lag by seconds.  A standby
 * has neither.
 */
QsWrites
qs_writes_since(Oid relid, const QsMark *mark)
{
	QsTally		tally = qs_tally(relid);
	int64		own = uncommitted_changes(relid);
	QsWrites	writes = {.rows = -1, .removals = true, .clock = tally.written + own};
	int64		changes;

	if (RecoveryInProgress())
		return writes;
	if (tally.epoch != 0 && tally.epoch == mark->tally_epoch)
	{
		writes.rows = Max(writes.clock - mark->tally, 0);
		writes.removals = own > 0 || tally.last_removal > mark->tally;

		/* The cumulative statistics count a prepared transaction as it commits. */
		changes = tally.two_phase ? qs_history(relid).changes - mark->changes : 0;
		if (changes > writes.rows)
			writes = (QsWrites) {changes, true, mark->tally + changes};
		return writes;
	}

	changes = qs_history(relid).changes;
	if (mark->stats_epoch != 0 ? mark->stats_epoch == stats_epoch() : changes >= mark->changes)
		writes.rows = Max(changes - mark->changes, mark->tally_epoch != 0 ? writes.clock : 0);
	writes.clock = Max(writes.clock, changes);
	return writes;
}

/* Did this transaction begin at the horizon or later?  A frozen row keeps an ID from any age. */
bool
qs_is_newer(TransactionId xid, TransactionId horizon, TransactionId next_xid)
{
	return TransactionIdIsNormal(xid) && (uint32) (xid - horizon) < (uint32) (next_xid - horizon);
}

/* quotsel._mark(rel): the fields of a QsMark, for a table that the caller has locked. */
Datum
qs_mark(PG_FUNCTION_ARGS)
{
	Relation	table = table_open(PG_GETARG_OID(0), AccessShareLock);
	Oid			relid = RelationGetRelid(table);
	bool		has_rows = RELKIND_HAS_STORAGE(table->rd_rel->relkind);
	TupleDesc	descriptor;
	Datum		values[6];
	bool		nulls[lengthof(values)] = {false};

	if (get_call_result_type(fcinfo, NULL, &descriptor) != TYPEFUNC_COMPOSITE ||
		descriptor->natts != lengthof(values))
		elog(ERROR, "quotsel._mark() has been changed");

	qs_watch_writes(relid);
	values[0] = Int64GetDatum(stats_epoch());
	values[1] = Int64GetDatum(qs_tally(relid).epoch);
	values[2] = Int64GetDatum(qs_tally(relid).written + uncommitted_changes(relid));
	values[3] = Int64GetDatum(has_rows ? RelationGetNumberOfBlocks(table) : 0);
	values[4] = Int64GetDatum(has_rows ? qs_filenode(table) : InvalidOid);
	values[5] = Int64GetDatum(ReadNextTransactionId());
	table_close(table, NoLock);
	return HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(descriptor), values, nulls));
}

/* quotsel._written_since(rel, changes, stats_epoch, tally_epoch, tally): NULL if unknown. */
Datum
qs_written_since(PG_FUNCTION_ARGS)
{
	Oid			relid = PG_GETARG_OID(0);
	QsMark		mark = {PG_GETARG_INT64(1), PG_GETARG_INT64(2), PG_GETARG_INT64(3), PG_GETARG_INT64(4)};
	double		rows = qs_writes_since(relid, &mark).rows;

	/* This is how a sweep starts the tallies after a restart. */
	if (qs_extension_exists() && OidIsValid(qs_first_enabled(qs_lineage(relid))))
		qs_watch_writes(relid);
	if (rows < 0)
		PG_RETURN_NULL();
	PG_RETURN_FLOAT8(rows);
}
