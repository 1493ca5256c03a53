/*
 * signature.c
 *	  A hash of a join that is the same whatever its aliases and order.
 *
 * It is stored with learnt counts.  Any change here needs a new QS_KEY_FORMAT.
 */
#include "postgres.h"

#include "optimizer/pathnode.h"

#include "join/join.h"

/* Hash a table with its clauses.  Return 0 if that would not identify its rows. */
static uint64
label_of(const QsScan *scan)
{
	uint64		clauses = 0;

	if (scan == NULL || scan->table == NULL || !scan->analyzed ||
		!bms_is_empty(scan->rel->lateral_relids) || !(qs_allow_leakproof || qs_may_read(scan, NULL)))
		return 0;

	for (int i = 0; i < scan->nclauses; i++)
	{
		if (!scan->clauses[i].storable)
			return 0;
		clauses += scan->clauses[i].key;
	}
	return qs_mix(qs_mix(scan->rte->relid, scan->rte->inh), clauses) | 1;
}

static const uint64 *
labels_of(QsLevel *level)
{
	if (level->labels == NULL)
	{
		PlannerInfo *root = level->root;
		int			rti = -1;

		level->labels = MemoryContextAllocZero(root->planner_cxt,
											   root->simple_rel_array_size * sizeof(uint64));
		while ((rti = bms_next_member(root->all_baserels, rti)) >= 0)
			level->labels[rti] = label_of(qs_scan_of(level, rti));
	}
	return level->labels;
}

/* Return 0 if one of the tables has no label. */
static uint64
sum_labels(QsLevel *level, Relids relids)
{
	const uint64 *labels = labels_of(level);
	uint64		sum = 0;
	int			rti = -1;

	while ((rti = bms_next_member(relids, rti)) >= 0)
	{
		if (labels[rti] == 0)
			return 0;
		sum += labels[rti];
	}
	return sum;
}

static uint64
sum_keys(QsLevel *level, List *expressions, bool *all_storable)
{
	uint64		sum = 0;
	ListCell   *cell;

	foreach(cell, expressions)
	{
		bool		storable;

		sum += qs_clause_key(lfirst(cell), labels_of(level), &storable);
		*all_storable &= storable;
	}
	return sum;
}

/* Hash a join, or with keys its groups.  Return false if no hash would mean the same elsewhere. */
bool
qs_join_signature(QsLevel *level, Relids relids, List *groups, uint64 *signature)
{
	PlannerInfo *root = level->root;
	List	   *rinfos;
	bool		storable = true;
	ListCell   *cell;

	if (root->hasPseudoConstantQuals || (*signature = sum_labels(level, relids)) == 0)
		return false;

	foreach(cell, root->eq_classes)
	{
		List	   *equated = qs_equated_within(root, lfirst(cell), relids);

		if (equated != NIL)
			*signature += qs_mix(1, sum_keys(level, equated, &storable));
	}

	rinfos = qs_clauses_within(root, relids);
	foreach(cell, rinfos)
	{
		RestrictInfo *rinfo = lfirst(cell);

		*signature += qs_mix(2 + rinfo->is_pushed_down,
							 sum_keys(level, list_make1(rinfo->clause), &storable));
	}

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *special = lfirst(cell);
		JoinType	type = special->jointype;

		if (qs_is_within(special, relids))
			*signature += qs_mix(type == JOIN_LEFT ? 4 : type == JOIN_SEMI ? 5 : type == JOIN_ANTI ? 6 : 7,
								 sum_labels(level, bms_intersect(special->min_righthand, relids)));
	}
	if (groups != NIL)
		*signature += qs_mix(8, sum_keys(level, groups, &storable));
	return storable;
}

/* A learnt count grows with the sum of its tables' sizes, as a join on a key does. */
double
qs_join_table_rows(QsLevel *level, Relids relids)
{
	double		rows = 0;
	int			rti = -1;

	while ((rti = bms_next_member(relids, rti)) >= 0)
		rows += level->scans[rti]->tuples;
	return Max(rows, 1);
}

/* Return a negative number if no count of this join, or of its groups, is stored and still good. */
double
qs_learnt_rows(QsLevel *level, Relids relids, List *groups)
{
	QsTable    *keeper = NULL;
	uint64		signature;
	ListCell   *cell;
	int			rti = -1;

	while ((rti = bms_next_member(relids, rti)) >= 0)
	{
		QsScan	   *scan = qs_scan_of(level, rti);

		if (scan == NULL || scan->table == NULL)
			return -1;
		if (keeper == NULL || scan->table->key.relid < keeper->key.relid)
			keeper = scan->table;
	}
	if (keeper == NULL || keeper->join_facts == NIL || !qs_join_signature(level, relids, groups, &signature))
		return -1;

	foreach(cell, keeper->join_facts)
	{
		QsStoredFact *fact = lfirst(cell);

		if (fact->keys[0] == signature && qs_fact_age(fact) < 1 && fact->lag <= QS_MAX_LAG)
			return fact->rows * qs_join_table_rows(level, relids) / fact->table_rows;
	}
	return -1;
}
