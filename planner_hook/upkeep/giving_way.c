/*
 * giving_way.c
 *	  Dropping a rebuild as soon as another statement waits for it.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/lmgr.h"
#include "storage/proc.h"
#include "utils/timestamp.h"

#include "upkeep/upkeep.h"

#define LOOK_MILLISECONDS 5

PG_FUNCTION_INFO_V1(qs_give_way_sql);

bool		qs_giving_way = false;

static void
give_way(void)
{
	ereport(ERROR, (errcode(ERRCODE_LOCK_NOT_AVAILABLE), errmsg("another statement needs the table")));
}

/* Lock a table and, if asked, its descendants, and return those.  Upkeep does not wait. */
List *
qs_lock_family(Oid relid, bool inherited)
{
	List	   *family = inherited ? qs_add_family(NIL, relid) : list_make1_oid(relid);
	ListCell   *cell;

	foreach(cell, family)
	{
		if (!qs_giving_way)
			LockRelationOid(lfirst_oid(cell), AccessShareLock);
		else if (!ConditionalLockRelationOid(lfirst_oid(cell), AccessShareLock))
			give_way();
		if (!OidIsValid(qs_table_owner(lfirst_oid(cell))))
			give_way();
	}
	return family;
}

/*
 * Every few milliseconds, look for a statement that waits for one of these
 * tables, or for our transaction to end, as CREATE INDEX CONCURRENTLY does.
 *
 * LockHasWaiters() cannot be asked about a fast-path lock, so we read what each
 * process waits for.  A lock's entry stays in shared memory, and a stale reading
 * only makes us give way once too often or a little later.
 */
void
qs_give_way_if_asked(List *locked)
{
	static TimestampTz looked_at = 0;
	VirtualTransactionId own;
	LOCKTAG		own_tag;

	if (!qs_giving_way || !TimestampDifferenceExceeds(looked_at, GetCurrentTimestamp(), LOOK_MILLISECONDS))
		return;
	GET_VXID_FROM_PGPROC(own, *MyProc);
	SET_LOCKTAG_VIRTUALTRANSACTION(own_tag, own);
	for (uint32 i = 0; i < ProcGlobal->allProcCount; i++)
	{
		volatile PGPROC *process = &ProcGlobal->allProcs[i];
		LOCK	   *lock = process->waitLock;

		if (lock == NULL)
			continue;
		if (memcmp(&lock->tag, &own_tag, sizeof(LOCKTAG)) == 0 ||
			(process->waitLockMode == AccessExclusiveLock && lock->tag.locktag_type == LOCKTAG_RELATION &&
			 lock->tag.locktag_field1 == MyDatabaseId && list_member_oid(locked, lock->tag.locktag_field2)))
			give_way();
	}
	looked_at = GetCurrentTimestamp();
}

/* quotsel._give_way(), for the part of a build that holds no table's lock. */
Datum
qs_give_way_sql(PG_FUNCTION_ARGS)
{
	qs_give_way_if_asked(NIL);
	PG_RETURN_VOID();
}
