/*
 * rebuild.c
 *	  Rebuilding synopses after ANALYZE or REFRESH, where that is needed and in nobody's way.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/xact.h"
#include "catalog/pg_class.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_type.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "upkeep/upkeep.h"

typedef struct Survey
{
	List	   *analyzed;
	List	   *now;			/* to rebuild */
	bool		holds_locks;	/* will the transaction go on meanwhile? */
} Survey;

/* Return NULL if the table is gone, or if its lock is not free. */
Relation
qs_open_if_free(Oid relid)
{
	Relation	table;

	if (!ConditionalLockRelationOid(relid, AccessShareLock))
		return NULL;
	if ((table = try_table_open(relid, NoLock)) == NULL)
		UnlockRelationOid(relid, AccessShareLock);
	return table;
}

/*
 * Would a rebuild of a table's own synopsis, or of its family's, add too little?
 * Within a write a few rows do not count, since the application may do that in
 * every one, and plans sample them anyway.  Otherwise any change counts, and
 * against the logged synopsis, which standbys use and which may hold deleted rows.
 */
static bool
is_current(Relation table, bool inherited, bool within_write)
{
	QsTableKey	key = {RelationGetRelid(table), inherited};
	QsStoreScan row;
	bool		current;

	if (!(within_write ? qs_find_synopsis : qs_find_logged_synopsis) (&row, key))
		return !inherited && RelationGetNumberOfBlocks(table) == 0;
	current = !qs_has_retired_column(&row) && qs_store_number(&row, "attributes") == RelationGetNumberOfAttributes(table) &&
		(within_write ? qs_staleness(&row) < QS_REBUILD_SHARE : qs_rows_written(&row) == 0 && qs_is_whole_synopsis(&row));
	qs_store_end(&row);
	return current;
}

/* Does this transaction keep others from writing to a table that they can see? */
static bool
is_blocking(Relation table)
{
	return table->rd_createSubid == InvalidSubTransactionId && !RelationUsesLocalBuffers(table) &&
		CheckRelationLockedByMe(table, ShareLock, true);
}

static bool
is_meant_to_be_built(Oid relid)
{
	QsStoreScan scan;
	bool		builds;

	qs_store_begin(&scan, "_tables", qs_first_enabled(qs_lineage(relid)));
	builds = qs_store_next(&scan) && DatumGetBool(qs_store_value(&scan, "build", BOOLOID));
	qs_store_end(&scan);
	return builds;
}

/* Has a table no synopsis, or one that the worker would rebuild? */
static bool
is_due(Oid relid)
{
	QsStoreScan row;
	bool		due;

	if (!qs_find_synopsis(&row, (QsTableKey) {relid, get_rel_relkind(relid) == RELKIND_PARTITIONED_TABLE}))
		return true;
	due = qs_staleness(&row) >= QS_REBUILD_SHARE;
	qs_store_end(&row);
	return due;
}

static bool
has_written_to(List *relids)
{
	ListCell   *cell;

	foreach(cell, relids)
		if (qs_uncommitted_changes(lfirst_oid(cell)) > 0)
			return true;
	return false;
}

/* What holds for a table holds for its ancestors too, since their synopses have its rows. */
static void
survey_tables(void *arg)
{
	Survey	   *survey = arg;
	bool		has_worker = qs_worker_refreshes();
	bool		wrote = has_worker && has_written_to(survey->analyzed);
	List	   *changed = NIL;
	List	   *blocked = NIL;
	ListCell   *cell;

	foreach(cell, survey->analyzed)
	{
		Oid			relid = lfirst_oid(cell);
		Relation	table = qs_open_if_free(relid);
		bool		is_blocked = table == NULL || (survey->holds_locks && is_blocking(table));
		bool		within_write = wrote && !is_blocked && !RelationUsesLocalBuffers(table);

		if (is_blocked)
			blocked = list_concat_unique_oid(blocked, qs_lineage(relid));
		if (table == NULL || (RELKIND_HAS_STORAGE(table->rd_rel->relkind) && !is_current(table, false, within_write)) ||
			(find_inheritance_children(relid, NoLock) != NIL && !is_current(table, true, within_write)))
			changed = list_concat_unique_oid(changed, qs_lineage(relid));
		if (table != NULL)
			table_close(table, AccessShareLock);
	}

	foreach(cell, survey->analyzed)
	{
		Oid			relid = lfirst_oid(cell);

		if (!list_member_oid(changed, relid) || !is_meant_to_be_built(relid))
			continue;

		/* Past its turns a table is left to the worker, which goes by how much was written. */
		if (has_worker && get_rel_persistence(relid) != RELPERSISTENCE_TEMP && !qs_take_rebuild_turn(relid))
		{
			if (is_due(relid))
				qs_sweep_after_commit();
		}
		else if (list_member_oid(blocked, relid))
			qs_sweep_after_commit();
		else
			survey->now = lappend_oid(survey->now, relid);
	}
}

/*
 * Rebuild those of these enabled tables that have changed.  There is an active
 * snapshot, and no other if the transaction may be ended.
 *
 * The statement's locks last until it commits.  So a plain ANALYZE commits
 * first, as it does between two tables, and each rebuild then holds only the
 * lock of a SELECT.  Within a larger transaction, the worker gets the tables
 * that it has locked against writers.  It gets them all under a transaction-wide
 * snapshot, where the writer's SQL would see old rows and could make a
 * serializable transaction fail, and when this connection has switched us off.
 */
void
qs_rebuild(List *relids, bool may_commit, bool may_wait)
{
	MemoryContext memory = CurrentMemoryContext;
	Survey		survey = {relids, .holds_locks = !may_commit};
	ListCell   *cell;

	if (!qs_enabled || qs_catch(survey_tables, &survey) != NULL ||
		(survey.now != NIL && (IsolationUsesXactSnapshot() || XactReadOnly)))
	{
		qs_sweep_after_commit();
		return;
	}
	foreach(cell, survey.now)
	{
		char	   *result;

		if (may_commit)
		{
			while (ActiveSnapshotSet())
				PopActiveSnapshot();
			CommitTransactionCommand();
			StartTransactionCommand();
			PushActiveSnapshot(GetTransactionSnapshot());
			MemoryContextSwitchTo(memory);
		}
		if (qs_extension_exists() &&
			((result = qs_try_writing(may_commit && may_wait ? "refresh_in_turn" : "refresh", lfirst_oid(cell), NULL)) == NULL ||
			 strcmp(result, QS_BUSY) == 0))
			qs_sweep_after_commit();
	}
}
