/*
 * outputs.c
 *	  Correcting the rows that pass the filters on a subquery or a CTE, and those of a function.
 *
 * PostgreSQL pushes most filters into a subquery, where they are a table's.
 * These are the others: on a materialized CTE, on a window function, or above a
 * LIMIT.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"

#include "derived/derived.h"

typedef struct Sizing
{
	PlannerInfo *root;
	RelOptInfo *rel;
	List	   *filters;
	QsContents	contents;
} Sizing;

/*
 * Multiply the rows of a relation's paths.  This assumes that nothing has been
 * built on them yet, and that their own costs hardly depend on what they return.
 */
void
qs_scale_paths(RelOptInfo *rel, double ratio)
{
	List	   *paths = list_concat_unique_ptr(list_copy(rel->pathlist), rel->partial_pathlist);
	ListCell   *cell;

	foreach(cell, paths)
		((Path *) lfirst(cell))->rows = clamp_row_est(((Path *) lfirst(cell))->rows * ratio);
	foreach(cell, rel->ppilist)
		lfirst_node(ParamPathInfo, cell)->ppi_rows = clamp_row_est(lfirst_node(ParamPathInfo, cell)->ppi_rows * ratio);
}

/* An outer join's condition removes no rows from the side that it preserves. */
static bool
filters_rel(JoinExpr *join, RelOptInfo *rel)
{
	return !IS_OUTER_JOIN(join->jointype) ||
		(join->jointype != JOIN_FULL && IsA(join->rarg, RangeTblRef) &&
		 ((RangeTblRef *) join->rarg)->rtindex == (int) rel->relid);
}

/* A filter such as "rank <= 3" may have become the window's run condition, which changes no estimate. */
static void
find_run_conditions(Node *node, Sizing *sizing)
{
	List	   *quals = IsA(node, FromExpr) ? (List *) ((FromExpr *) node)->quals :
		IsA(node, JoinExpr) && filters_rel((JoinExpr *) node, sizing->rel) ? (List *) ((JoinExpr *) node)->quals : NIL;
	List	   *below = IsA(node, FromExpr) ? ((FromExpr *) node)->fromlist :
		IsA(node, JoinExpr) ? list_make2(((JoinExpr *) node)->larg, ((JoinExpr *) node)->rarg) : NIL;
	ListCell   *cell;

	foreach(cell, quals)
	{
		Node	   *qual = qs_bare(lfirst(cell));
		List	   *intervals = NIL;
		Var		   *var;

		if (!is_opclause(qual) || list_length(((OpExpr *) qual)->args) != 2)
			continue;
		var = (Var *) (IsA(get_leftop(qual), Const) ? get_rightop(qual) : get_leftop(qual));
		if (!IsA(var, Var) || var->varno != (int) sizing->rel->relid || var->varattno <= 0 ||
			!(IsA(get_leftop(qual), Const) || IsA(get_rightop(qual), Const)))
			continue;
		if (qs_add_interval(&intervals, linitial(qs_seen_from_within(list_make1(qual), sizing->rel,
																	 sizing->rel->subroot))) &&
			IsA(((QsInterval *) linitial(intervals))->operand, WindowFunc) &&
			((QsInterval *) linitial(intervals))->low < 0)
			sizing->filters = list_append_unique(sizing->filters, qual);
	}
	foreach(cell, below)
		find_run_conditions(lfirst(cell), sizing);
}

static void
size_output(void *arg)
{
	Sizing	   *sizing = arg;
	RelOptInfo *rel = sizing->rel;

	if (rel->rtekind == RTE_SUBQUERY && rel->subroot->parse->hasWindowFuncs)
		find_run_conditions((Node *) sizing->root->parse->jointree, sizing);
	if (sizing->filters != NIL)
		sizing->contents = qs_rel_contents(sizing->root, rel, false, sizing->filters, NIL);
}

static void
set_rows(QsLevel *level, QsOutput *output, double rows, const char *method)
{
	PlannerInfo *root = level->root;
	RelOptInfo *rel = output->rel;
	double		change = clamp_row_est(rows) - rel->rows;
	ListCell   *cell;

	qs_scale_paths(rel, clamp_row_est(rows) / rel->rows);
	foreach(cell, rel->pathlist)
	{
		SubqueryScanPath *path = lfirst(cell);

		/* A scan with no filter is left out of the plan, which then shows the rows below it. */
		if (IsA(path, SubqueryScanPath) && rel->baserestrictinfo == NIL && path->path.param_info == NULL)
			path->subpath->rows = path->path.rows;
	}
	foreach(cell, rel->pathlist)
		if (((Path *) lfirst(cell))->pathtype == T_FunctionScan)
			((Path *) lfirst(cell))->total_cost = Max(((Path *) lfirst(cell))->startup_cost,
													  ((Path *) lfirst(cell))->total_cost + change * cpu_tuple_cost);
	output->method = method;
	qs_count(QS_CORRECTED, 1);

	/* The parents of a UNION ALL's branch get their paths later. */
	for (;;)
	{
		AppendRelInfo *link = root->append_rel_array != NULL ? root->append_rel_array[rel->relid] : NULL;

		rel->rows = clamp_row_est(rel->rows + change);
		rel->tuples = Max(rel->tuples, rel->rows);
		if (link == NULL)
			break;
		rel = root->simple_rel_array[link->parent_relid];
	}
}

/* Correct the rows of the set-returning functions that a relation is, or that its query returns. */
static void
correct_set_functions(QsLevel *level, QsOutput *output)
{
	RelOptInfo *rel = output->rel;
	PlannerInfo *subroot = qs_subroot(level->root, rel);
	Query	   *query = subroot != NULL ? subroot->parse : NULL;
	double		ratio = 1;

	if (rel->rtekind == RTE_FUNCTION)
		ratio = qs_set_functions_ratio(level->root, level->root->simple_rte_array[rel->relid]->functions);
	else if (query != NULL && query->hasTargetSRFs && query->limitCount == NULL && query->distinctClause == NIL &&
			 qs_statement_reads_enabled_table(level))
		ratio = qs_set_functions_ratio(subroot, query->targetList);
	if (ratio == 1)
		return;
	rel->tuples = clamp_row_est(rel->tuples * ratio);
	set_rows(level, output, rel->rows * ratio, "its arguments");
}

static void
correct_output(QsLevel *level, QsOutput *output)
{
	RelOptInfo *rel = output->rel;
	Sizing		sizing = {level->root, rel};
	double		injected = qs_injected_rows(level, rel->relids, NULL);

	if (injected >= 0)
		set_rows(level, output, injected, "injected");
	else if (!qs_reads_enabled_table(level->root, rel))
	{
		output->outcome = rel->rtekind == RTE_FUNCTION ? QS_NOTHING_TO_ADD : QS_NOT_ENABLED;
		correct_set_functions(level, output);
	}
	else if (rel->baserestrictinfo == NIL && !qs_subroot(level->root, rel)->parse->hasWindowFuncs)
		output->outcome = QS_NO_PREDICATES;
	else
	{
		sizing.filters = (List *) qs_bare((Node *) extract_actual_clauses(rel->baserestrictinfo, false));
		output->error = qs_attempt(level->planning, size_output, &sizing);
		if (sizing.contents.from_synopsis)
			set_rows(level, output, rel->tuples * sizing.contents.share, "the columns behind it");
		else
			qs_count(output->outcome = output->error != NULL ? qs_failure() :
					 level->planning->cut_short ? QS_OUT_OF_TIME : QS_NOTHING_TO_ADD, 1);
	}
}

/* A query's paths were made as it was sized, which is before any table's and any join's. */
void
qs_correct_outputs(QsLevel *level)
{
	PlannerInfo *root = level->root;

	for (int rti = 1; rti < root->simple_rel_array_size; rti++)
	{
		RelOptInfo *rel = root->simple_rel_array[rti];
		QsOutput   *output;
		double		rows;

		if (rel == NULL || !IS_SIMPLE_REL(rel) || root->simple_rte_array[rti]->inh || IS_DUMMY_REL(rel) ||
			!(rel->rtekind == RTE_FUNCTION ? qs_statement_reads_enabled_table(level) :
			  (rel->rtekind == RTE_SUBQUERY || rel->rtekind == RTE_CTE) && rel->pathlist != NIL))
			continue;
		output = palloc(sizeof(QsOutput));
		*output = (QsOutput) {rel, rel->rows, .outcome = QS_SWITCHED_OFF};
		level->outputs = lappend(level->outputs, output);
		if (qs_enabled && !level->planning->passive)
		{
			level->has_enabled_table |= qs_reads_enabled_table(root, rel);
			correct_output(level, output);
			if (rel->reloptkind == RELOPT_BASEREL && (rows = qs_watched_rows(level, rel->relids, rel->rows)) >= 0 && rows != rel->rows)
				set_rows(level, output, rows, QS_WATCHED_METHOD);
		}
	}
}
