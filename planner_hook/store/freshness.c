/*
 * freshness.c
 *	  How much a table changed between two of the things known about it.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "access/transam.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "catalog/pg_class.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "utils/lsyscache.h"
#include "utils/pgstat_internal.h"
#include "utils/syscache.h"

#include "store/store.h"

PG_FUNCTION_INFO_V1(qs_changes);
PG_FUNCTION_INFO_V1(qs_written_since);

/* The rows after which a table of unknown size is looked at. */
#define FIRST_STEP 50

/* Two samples of one table can differ in its size by this share. */
#define SIZE_ERROR 0.25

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
int64
qs_stats_epoch(void)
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
int64
qs_uncommitted_changes(Oid relid)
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

	qs_start_tally(relid, rows > 0 ? Max(QS_REBUILD_SHARE * rows, QS_REBUILD_ROWS) : FIRST_STEP);
}

/*
 * Our own tally is exact as of the last commit, but lasts only until a restart.
 * The cumulative statistics outlive a clean one, but lag by seconds.  A standby
 * has neither.
 */
static QsWrites
counted_writes(Oid relid, const QsMark *mark)
{
	QsTally		tally = qs_tally(relid);
	int64		own = qs_uncommitted_changes(relid);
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
	if (mark->stats_epoch != 0 ? mark->stats_epoch == qs_stats_epoch() : changes >= mark->changes)
		writes.rows = Max(changes - mark->changes, mark->tally_epoch != 0 ? writes.clock : 0);
	writes.clock = Max(writes.clock, changes);
	return writes;
}

/* Has the table changed in a way that no counter shows, besides so many rows? */
static bool
has_uncounted_changes(Oid relid, const QsMark *mark, double counted)
{
	HeapTuple	row = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	Form_pg_class table;
	bool		changed;

	if (!HeapTupleIsValid(row))
		return true;
	table = (Form_pg_class) GETSTRUCT(row);

	/* CLUSTER, TRUNCATE and every other rewrite give it a new file. */
	changed = OidIsValid(mark->filenode) && mark->filenode != table->relfilenode;

	/* A later ANALYZE or VACUUM may have found a size that the counted rows do not explain. */
	changed |= table->reltuples >= 0 && table->reltuples != mark->catalog_rows &&
		fabs(table->reltuples - mark->rows) > counted + SIZE_ERROR * Max(table->reltuples, mark->rows);
	ReleaseSysCache(row);
	return changed || qs_tally(relid).uncounted_at > mark->built_at;
}

/* Say how many rows of a table, without its children, were written since a mark. */
QsWrites
qs_writes_since(Oid relid, const QsMark *mark)
{
	QsWrites	writes = counted_writes(relid, mark);

	if (writes.rows >= 0 && has_uncounted_changes(relid, mark, writes.rows))
		return (QsWrites) {.rows = -1, .removals = true, .clock = writes.clock};
	return writes;
}

/* Likewise for a table, first in the list, and its descendants.  They have no common tally. */
double
qs_family_writes_since(List *family, const QsMark *mark)
{
	int64		changes = -mark->changes;
	ListCell   *cell;

	if (RecoveryInProgress() || (mark->stats_epoch != 0 && mark->stats_epoch != qs_stats_epoch()))
		return -1;
	foreach(cell, family)
	{
		if (qs_tally(lfirst_oid(cell)).uncounted_at > mark->built_at)
			return -1;
		changes += qs_history(lfirst_oid(cell)).changes;
	}

	/* Only a partitioned table's reltuples counts its descendants' rows. */
	if (get_rel_relkind(linitial_oid(family)) == RELKIND_PARTITIONED_TABLE &&
		has_uncounted_changes(linitial_oid(family), mark, Max(changes, 0)))
		return -1;
	return Max(changes, 0);
}

/* quotsel._written_since(rel, changes, stats_epoch, tally_epoch, tally) of version 1.1: NULL if unknown. */
Datum
qs_written_since(PG_FUNCTION_ARGS)
{
	Oid			relid = PG_GETARG_OID(0);
	QsMark		mark = {PG_GETARG_INT64(1), PG_GETARG_INT64(2), PG_GETARG_INT64(3), PG_GETARG_INT64(4)};
	double		rows = counted_writes(relid, &mark).rows;

	/* This is how a sweep starts the tallies after a restart. */
	if (qs_extension_exists() && OidIsValid(qs_first_enabled(qs_lineage(relid))))
		qs_watch_writes(relid);
	if (rows < 0)
		PG_RETURN_NULL();
	PG_RETURN_FLOAT8(rows);
}
