/*
 * cache.c
 *	  Writing a selectivity into join clauses, so that costs follow it.
 */
#include "postgres.h"

#include <math.h>

#include "optimizer/optimizer.h"

#include "join/join.h"

/* Record that these relations give this many times PostgreSQL's rows, for the probes of the others. */
void
qs_note_raise(QsLevel *level, Relids relids, double factor)
{
	int			count = level->root->simple_rel_array_size;

	if (factor <= 1)
		return;
	level->planning->raised_rows |= factor > 1.5;
	if (level->raised == NULL)
		level->raised = MemoryContextAllocZero(level->root->planner_cxt, count * sizeof(double));
	for (int rti = 0; rti < count; rti++)
		if (!bms_is_member(rti, relids))
			level->raised[rti] = Max(level->raised[rti], factor);
}

/*
 * Share a selectivity among these clauses, keeping PostgreSQL's proportions.
 *
 * Hash and merge joins are costed from each clause's norm_selec, which is its
 * selectivity in an inner join.  We assume that the planner fills that field
 * once and never resets it, so the figure is written into the real
 * RestrictInfo.  That is safe because the field is only a cache of an estimate:
 * it cannot change which rows are returned.
 */
void
qs_cache_selectivity(QsLevel *level, List *clauses, Relids outer, Relids inner, double selectivity)
{
	SpecialJoinInfo plain = {
		.type = T_SpecialJoinInfo, .jointype = JOIN_INNER,
		.min_lefthand = outer, .syn_lefthand = outer, .min_righthand = inner, .syn_righthand = inner,
	};
	double		product = 1;
	ListCell   *cell;

	foreach(cell, clauses)
		product *= clause_selectivity(level->root, lfirst(cell), 0, JOIN_INNER, &plain);
	if (product > 0)
		qs_note_raise(level, bms_union(outer, inner), selectivity / product);

	foreach(cell, clauses)
	{
		RestrictInfo *rinfo = lfirst(cell);

		/* Above 1 marks a redundant clause. */
		if (rinfo->norm_selec < 0 || rinfo->norm_selec > 1)
			continue;

		/* Raising each to one power gives the product that is wanted, and keeps each below 1. */
		rinfo->norm_selec = pow(Min(selectivity, 1), product > 0 && product < 1 ?
								log(rinfo->norm_selec) / log(product) : 1.0 / list_length(clauses));
	}
}
