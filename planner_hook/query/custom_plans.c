/*
 * custom_plans.c
 *	  Keeping custom plans for a prepared statement whose values can change its plan.
 *
 * After five executions the plan cache makes a generic plan, and uses it from
 * then on if it costs less than the custom plans did.  Five ordinary values say
 * nothing of a sixth.  So we also plan the statement for its extreme values,
 * and if one gets another plan, we set the generic one aside.
 */
#include "postgres.h"

#include "catalog/partition.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"

#include "query/query.h"

/* Each takes one more planning, once for each generic plan. */
#define MOST_TRIALS 6

/* Where both plans cost less than this, planning every time would cost as much as it saves. */
#define WORTH_PLANNING 100

typedef struct Trial
{
	QsExtreme  *extreme;
	QsPlanning	planning;
	Query	   *query;
	const char *text;
	int			options;
	PlannedStmt *statement;
} Trial;

static bool
has_parameter(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, has_parameter, context, 0);
	return (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN) ||
		expression_tree_walker(node, has_parameter, context);
}

/* Call this for a query that is planned with no values. */
bool
qs_is_generic(Query *query)
{
	return qs_keep_custom_plans && has_parameter((Node *) query, NULL);
}

static bool
is_any_function(Oid function, void *context)
{
	return true;
}

/* Would planning with a value run a user's function on it? */
static bool
passes_parameter_to_user(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, passes_parameter_to_user, context, 0);
	if ((IsA(node, CoerceToDomain) || check_functions_in_node(node, is_any_function, NULL)) &&
		has_parameter(node, NULL) && qs_code_in(node) != QS_HARMLESS)
		return true;
	return expression_tree_walker(node, passes_parameter_to_user, context);
}

static uint64 shape_of(Plan *plan);

/* Inputs that are alike count once, since values prune partitions. */
static uint64
shape_of_all(List *plans)
{
	uint64		greatest = 0;
	ListCell   *cell;

	foreach(cell, plans)
	{
		uint64		own = shape_of(lfirst(cell));

		greatest = Max(greatest, own);
	}
	return greatest;
}

/* Hash a plan's choices.  An index counts the same however it is read, and a partition as its parent. */
static uint64
shape_of(Plan *plan)
{
	uint64		shape = 0;
	Oid			index = InvalidOid;
	ListCell   *cell;

	check_stack_depth();
	if (plan == NULL)
		return 0;

	/* Only a list of constants is searched by hashing. */
	foreach(cell, plan->qual)
		shape += IsA(lfirst(cell), ScalarArrayOpExpr) && OidIsValid(((ScalarArrayOpExpr *) lfirst(cell))->hashfuncid);

	switch (nodeTag(plan))
	{
		case T_IndexScan:
			index = ((IndexScan *) plan)->indexid;
			break;
		case T_IndexOnlyScan:
			index = ((IndexOnlyScan *) plan)->indexid;
			break;
		case T_BitmapIndexScan:
			index = ((BitmapIndexScan *) plan)->indexid;
			break;
		case T_Append:
			return shape_of_all(((Append *) plan)->appendplans);
		case T_MergeAppend:
			return shape_of_all(((MergeAppend *) plan)->mergeplans);
		case T_SubqueryScan:
			return shape + shape_of(((SubqueryScan *) plan)->subplan);
		case T_SeqScan:
		case T_BitmapAnd:
		case T_BitmapOr:
		case T_Sort:
		case T_NestLoop:
		case T_MergeJoin:
		case T_HashJoin:
			return shape + qs_mix(qs_mix(nodeTag(plan), shape_of(plan->lefttree)),
								  shape_of(plan->righttree));
		default:
			return shape + shape_of(plan->lefttree);
	}
	while (get_rel_relispartition(index))
		index = get_partition_parent(index, true);
	return shape + qs_mix(1, index);
}

static uint64
shape_of_statement(PlannedStmt *statement)
{
	uint64		shape = shape_of(statement->planTree);
	ListCell   *cell;

	foreach(cell, statement->subplans)
		shape += shape_of(lfirst(cell));
	return shape;
}

static void
plan_with_extreme(void *arg)
{
	Trial	   *trial = arg;

	trial->planning.parameters = qs_bind_extreme(trial->extreme);
	trial->statement = qs_plan(&trial->planning, copyObject(trial->query), trial->text, trial->options);
}

/* In a SECURITY DEFINER function, the client may not be allowed to see the value. */
static void
try_extreme(void *trial)
{
	qs_silently(plan_with_extreme, trial);
}

/* A subquery's column becomes the value itself, once the planner has pulled the subquery up. */
static bool
returns_parameter(Node *node, Query *top)
{
	if (node == NULL)
		return false;
	if (IsA(node, RangeTblEntry))
		return ((RangeTblEntry *) node)->rtekind == RTE_VALUES && has_parameter((Node *) ((RangeTblEntry *) node)->values_lists, NULL);
	if (IsA(node, Query))
		return (node != (Node *) top && has_parameter((Node *) ((Query *) node)->targetList, NULL)) ||
			query_tree_walker((Query *) node, returns_parameter, top, QTW_EXAMINE_RTES_BEFORE);
	return expression_tree_walker(node, returns_parameter, top);
}

/* A plan that stops early looks cheap, so go by what the table's scan would cost in full. */
static bool
is_worth_planning(const QsExtreme *extreme)
{
	return extreme->scan->tuples * cpu_tuple_cost + extreme->scan->rel->pages * seq_page_cost >= WORTH_PLANNING ||
		extreme->scan->rte->inh;
}

/* Return the number of the first extreme that changes the plan, or -1. */
static int
find_changing(QsPlanning *planning, List *extremes, PlannedStmt *generic, Trial trial)
{
	bool		may_try = !passes_parameter_to_user((Node *) trial.query, NULL) &&
		!(returns_parameter((Node *) trial.query, trial.query) && qs_code_in((Node *) trial.query) != QS_HARMLESS);

	for (int i = 0; i < Min(list_length(extremes), MOST_TRIALS) && qs_has_time(planning); i++)
	{
		instr_time	start;
		bool		failed;

		trial.extreme = list_nth(extremes, i);
		if (!is_worth_planning(trial.extreme))
			continue;
		if (!may_try || !qs_may_bind(trial.extreme))
			return i;

		/* The value may not fit the parameter's type, and then cannot occur. */
		INSTR_TIME_SET_CURRENT(start);
		trial.planning = (QsPlanning) {.spent = planning->spent};
		failed = qs_catch(try_extreme, &trial) != NULL;
		qs_charge_time(planning, start);
		if (!failed && shape_of_statement(trial.statement) != shape_of_statement(generic))
			return i;
	}
	return -1;
}

/* Judge a generic plan, given its query as it was before planning. */
void
qs_judge_generic_plan(QsPlanning *planning, PlannedStmt *statement, Query *query, const char *text, int options)
{
	List	   *extremes = qs_extremes(planning);
	uint64		cache_key = qs_mix(query->stmt_location, shape_of_statement(statement));
	double		changing;
	QsExtreme  *extreme;
	QsReply    *reply;
	ListCell   *cell;

	if (extremes == NIL)
		return;

	/* Before PostgreSQL 18, a function in SQL is planned like this whenever a statement first calls it. */
	cache_key = text != NULL ? hash_bytes_extended((const unsigned char *) text, strlen(text), cache_key) : cache_key;
	foreach(cell, extremes)
		cache_key = qs_mix(cache_key, ((QsExtreme *) lfirst(cell))->scan->cache_key);
	if (qs_cached_reply(planning, cache_key, &reply))
		changing = reply->figures[0];
	else
	{
		changing = find_changing(planning, extremes, statement, (Trial) {.query = query, .text = text, .options = options});
		qs_cache_figures(planning, cache_key, &changing, 1);
	}
	if (changing < 0)
		return;

	extreme = list_nth(extremes, (int) changing);
	planning->custom_relid = extreme->scan->rte->relid;
	planning->custom_reason = psprintf("custom plans are kept, since %s for %s gets another plan", extreme->description,
									   get_attname(planning->custom_relid, extreme->column->varattno, false));
	if (!planning->tracing)
	{
		qs_set_plan_aside(statement);
		qs_count(QS_CUSTOM_KEPT, 1);
	}
}
