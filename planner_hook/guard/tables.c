/*
 * tables.c
 *	  What the guard asks about a statement's tables.
 */
#include "postgres.h"

#include <math.h>

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "utils/rel.h"

#include "guard/guard.h"

/* A smaller table counts as this large, or a busy queue would seem to change all the time. */
#define LEAST_ROWS 1024

/* Call this within a round of the tables' cache. */
bool
qs_touches_enabled_table(const PlannedStmt *plan)
{
	ListCell   *cell;

	foreach(cell, plan->rtable)
		if (qs_is_enabled_table(lfirst(cell)))
			return true;
	return false;
}

/* This changes with the indexes, when the size doubles, and when about a third of the rows have been written. */
static uint64
digest_table(Relation table)
{
	int			size = ilogb(Max(table->rd_rel->reltuples, LEAST_ROWS));
	uint64		digest = qs_mix(qs_mix(size, RelationGetRelid(table)), qs_tally(RelationGetRelid(table)).written >> (size - 1));
	List	   *indexes = RelationGetIndexList(table);
	ListCell   *cell;

	foreach(cell, indexes)
		digest = qs_mix(digest, lfirst_oid(cell));
	list_free(indexes);
	return digest;
}

/* Return a number, not 0, that changes when a verdict may no longer hold.  The plan is running, so its tables are locked. */
uint64
qs_digest_tables(const PlannedStmt *plan)
{
	uint64		digest = qs_mix(0, qs_facts_generation());
	List	   *seen = NIL;
	ListCell   *cell;

	foreach(cell, plan->rtable)
	{
		RangeTblEntry *rte = lfirst(cell);
		Relation	table;

		if (rte->rtekind != RTE_RELATION || list_member_oid(seen, rte->relid) ||
			!RelationIsValid(table = RelationIdGetRelation(rte->relid)))
			continue;

		/* Which partitions a plan has depends on the call's values. */
		if (!table->rd_rel->relispartition)
		{
			digest += digest_table(table);
			seen = lappend_oid(seen, rte->relid);
		}
		RelationClose(table);
	}
	list_free(seen);
	return digest | 1;
}
