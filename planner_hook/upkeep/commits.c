/*
 * commits.c
 *	  What a commit tells the worker: that rows were written, or that DDL left it work.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "postmaster/autovacuum.h"
#include "replication/logicalworker.h"
#include "utils/pgstat_internal.h"
#include "utils/snapmgr.h"

#include "upkeep/upkeep.h"

static bool sweep_wanted = false;

void
qs_sweep_after_commit(void)
{
	sweep_wanted = true;
}

/* Add the transaction's rows to their tallies.  Its subtransactions' have been merged by now. */
static void
tally_writes(bool two_phase)
{
	for (PgStat_TableXactStatus *table = pgstat_get_xact_stack_level(1)->first; table != NULL;
		 table = table->next)
	{
		int64		removed = table->tuples_updated + table->tuples_deleted;

		sweep_wanted |= qs_add_to_tally(qs_counted_table(table->parent),
										table->tuples_inserted + removed, removed > 0, two_phase);
	}
	if (!pgstat_track_counts)
		sweep_wanted |= qs_note_uncounted_writes();
}

/* Logical replication truncates with no statement and no hook, but tells the statistics. */
static void
follow_replicated_truncation(void)
{
	List	   *truncated = NIL;

	for (PgStat_TableXactStatus *table = pgstat_get_xact_stack_level(1)->first; table != NULL; table = table->next)
		if (table->truncdropped)
			truncated = lappend_oid(truncated, qs_counted_table(table->parent));
	if (truncated == NIL || !qs_extension_exists())
		return;

	PushActiveSnapshot(GetTransactionSnapshot());
	qs_catch(qs_erase_truncated, truncated);
	PopActiveSnapshot();
	sweep_wanted = true;
}

static pg_attribute_hot void
on_transaction_event(XactEvent event, void *arg)
{
	static bool database_is_watched = false;
	static bool wrote = false;

	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
	{
		wrote = OidIsValid(MyDatabaseId) && TransactionIdIsValid(GetTopTransactionIdIfAny());

		/* ANALYZE has no hook, but it is nearly all that autovacuum needs an XID for. */
		if (wrote && qs_in_autovacuum() && qs_extension_exists())
			sweep_wanted = true;

		/* After a restart no table has a tally, until a sweep starts them.  Table 0 marks that. */
		if (wrote && !database_is_watched && qs_auto_refresh && qs_extension_exists())
		{
			sweep_wanted |= qs_start_tally(InvalidOid, 1);
			database_is_watched = true;
		}

		if (wrote && IsLogicalWorker())
			follow_replicated_truncation();

		/* This allocates if need be, which must not be left until after the commit. */
		if (wrote)
			(void) pgstat_get_xact_stack_level(1);
		return;
	}

	if (wrote && (event == XACT_EVENT_COMMIT || event == XACT_EVENT_PREPARE))
		tally_writes(event == XACT_EVENT_PREPARE);
	if (sweep_wanted && event == XACT_EVENT_COMMIT)
	{
		/* A partitioned table is judged by the cumulative statistics of its partitions. */
		pgstat_force_next_flush();
		qs_request_sweep();
	}
	sweep_wanted = wrote = false;
}

void
qs_commits_init(void)
{
	RegisterXactCallback(on_transaction_event, NULL);
}
