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
#include "utils/array.h"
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

/* Return a table and its descendants without locking them, which could wait. */
List *
qs_add_family(List *family, Oid relid)
{
	int			next = list_length(family);

	for (family = list_append_unique_oid(family, relid); next < list_length(family); next++)
		if (OidIsValid(qs_table_owner(list_nth_oid(family, next))))
			family = list_concat_unique_oid(family,
											find_inheritance_children(list_nth_oid(family, next), NoLock));
	return family;
}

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

static bool
is_intact(QsStoreScan *row, Relation table)
{
	ArrayType  *retired = DatumGetArrayTypeP(qs_store_value(row, "retired", INT2ARRAYOID));

	return ARR_NDIM(retired) == 0 && qs_store_number(row, "attributes") == RelationGetNumberOfAttributes(table) &&
		qs_is_whole_synopsis(row);
}

/* Would building a table's own synopsis, or else its family's, only give the same again? */
static bool
is_current(Relation table, List *family)
{
	QsStoreScan scan;
	bool		current = family == NIL && RelationGetNumberOfBlocks(table) == 0;
	ListCell   *cell;

	qs_store_begin(&scan, "_synopses", RelationGetRelid(table));
	while (qs_store_next(&scan))
	{
		QsMark		mark = qs_stored_mark(&scan);

		if (DatumGetBool(qs_store_value(&scan, "inherited", BOOLOID)) != (family != NIL))
			continue;
		foreach(cell, family)
			mark.changes -= qs_history(lfirst_oid(cell)).changes;
		current = (family != NIL ? mark.changes == 0 :
				   mark.filenode == qs_filenode(table) && qs_writes_since(RelationGetRelid(table), &mark).rows == 0) &&
			is_intact(&scan, table);
	}
	qs_store_end(&scan);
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

/* What holds for a table holds for its ancestors too, since their synopses have its rows. */
static void
survey_tables(void *arg)
{
	Survey	   *survey = arg;
	List	   *changed = NIL;
	List	   *blocked = NIL;
	ListCell   *cell;

	foreach(cell, survey->analyzed)
	{
		Oid			relid = lfirst_oid(cell);
		List	   *family = qs_add_family(NIL, relid);
		Relation	table = qs_open_if_free(relid);

		if (table == NULL || (survey->holds_locks && is_blocking(table)))
			blocked = list_concat_unique_oid(blocked, qs_lineage(relid));
		if (table == NULL || (RELKIND_HAS_STORAGE(table->rd_rel->relkind) && !is_current(table, NIL)) ||
			(list_length(family) > 1 && !is_current(table, family)))
			changed = list_concat_unique_oid(changed, qs_lineage(relid));
		if (table != NULL)
			table_close(table, AccessShareLock);
	}

	foreach(cell, survey->analyzed)
		if (!list_member_oid(changed, lfirst_oid(cell)) || !is_meant_to_be_built(lfirst_oid(cell)))
			continue;
		else if (list_member_oid(blocked, lfirst_oid(cell)))
			qs_sweep_after_commit();
		else
			survey->now = lappend_oid(survey->now, lfirst_oid(cell));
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
 * serializable transaction fail.
 */
void
qs_rebuild(List *relids, bool may_commit, bool may_wait)
{
	MemoryContext memory = CurrentMemoryContext;
	Survey		survey = {relids, .holds_locks = !may_commit};
	ListCell   *cell;

	if (IsolationUsesXactSnapshot() || XactReadOnly || qs_guard(survey_tables, &survey) != NULL)
	{
		qs_sweep_after_commit();
		return;
	}
	foreach(cell, survey.now)
	{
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
			qs_try_writing(may_commit && may_wait ? "refresh_in_turn" : "refresh", lfirst_oid(cell), NULL) == NULL)
			qs_sweep_after_commit();
	}
}
