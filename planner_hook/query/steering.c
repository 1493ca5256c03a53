/*
 * steering.c
 *	  Making estimate_num_groups() return a number of ours, so that the planner costs every way of grouping with it.
 *
 * That function has no hook.  It multiplies the distinct values of the columns
 * in its expressions, which it gets through get_relation_stats_hook, and clamps
 * the product for several columns of one relation to a tenth of that relation's
 * tuples.  So while a grouping is planned, all its columns claim to be of one
 * made-up relation, with no filter and ten times our number of tuples.  A
 * subset of them, such as an incremental sort asks about, still gets its own
 * product.
 *
 * The made-up relation reaches only estimators, which read its sizes and its
 * empty lists of indexes and statistics objects.  If these assumptions fail,
 * the costs are off and query/stages.c still sets the rows.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "catalog/pg_statistic.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"

#include "query/query.h"

typedef struct QsSteering
{
	List	   *vars;
	List	   *tuples;			/* of pg_statistic, one for each */
	double	   *values;			/* the distinct ones that each has alone */
	RelOptInfo	rel;
} QsSteering;

static void
aim(QsSteering *steering, double groups)
{
	double		product = 1;
	int			count = list_length(steering->vars);

	groups = clamp_row_est(groups);
	for (int i = count - 1; i >= 0; i--)
	{
		double		values = Min(steering->values[i], groups);

		if (i == 0)
			values = Max(values, ceil(groups / product));
		product *= values;
		((Form_pg_statistic) GETSTRUCT((HeapTuple) list_nth(steering->tuples, i)))->stadistinct = Min(values, 1e30);
	}
	steering->rel.rows = steering->rel.tuples = 10 * groups;
}

/* Steer the estimates of these keys, which are as the planner has them, until level->steering is reset. */
void
qs_steer_groups(QsLevel *level, List *keys, double groups)
{
	PlannerInfo *root = level->root;
	QsSteering *steering = palloc0(sizeof(QsSteering));
	ListCell   *cell;

	steering->vars = list_concat_unique(NIL, pull_var_clause(qs_bare((Node *) keys),
															 PVC_RECURSE_AGGREGATES | PVC_RECURSE_WINDOWFUNCS));
	if (steering->vars == NIL)
		return;
	steering->values = palloc(list_length(steering->vars) * sizeof(double));
	foreach(cell, steering->vars)
	{
		steering->values[foreach_current_index(cell)] = estimate_num_groups(root, list_make1(lfirst(cell)), 1e100,
																			NULL, NULL);
		steering->tuples = lappend(steering->tuples, qs_statistics_tuple(NULL, 1));
	}
	steering->rel = *root->simple_rel_array[linitial_node(Var, steering->vars)->varno];
	steering->rel.indexlist = steering->rel.statlist = NIL;
	level->steering = steering;

	/* Booleans, and expressions with statistics of their own, multiply the result without asking. */
	aim(steering, groups);
	aim(steering, groups * groups / estimate_num_groups(root, keys, 1e100, NULL, NULL));
}

bool
qs_steered_statistics(QsLevel *level, int rti, AttrNumber attnum, VariableStatData *statistics)
{
	QsSteering *steering = level->steering;
	ListCell   *cell;

	if (steering == NULL)
		return false;
	foreach(cell, steering->vars)
	{
		if (lfirst_node(Var, cell)->varno != rti || lfirst_node(Var, cell)->varattno != attnum)
			continue;
		qs_give_statistics(statistics, list_nth(steering->tuples, foreach_current_index(cell)));
		statistics->rel = &steering->rel;
		statistics->isunique = false;
		return true;
	}
	return false;
}
