/*
 * shape.c
 *	  Telling whether two plans of one query would do the same work.
 *
 * Unlike the test for keeping custom plans, this must miss no difference: a
 * statement whose plans seem the same goes to PostgreSQL without being timed.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "guard/guard.h"

typedef struct Shape
{
	uint64		hash;
	int			nodes;
} Shape;

static void add_plan(Shape *shape, Plan *plan);

static void
add(Shape *shape, uint64 choice)
{
	shape->hash = qs_mix(shape->hash, choice);
}

static void
add_plans(Shape *shape, List *plans)
{
	ListCell   *cell;

	add(shape, list_length(plans));
	foreach(cell, plans)
		add_plan(shape, lfirst(cell));
}

static void
add_index(Shape *shape, Oid index, List *conditions, ScanDirection direction)
{
	add(shape, index);
	add(shape, list_length(conditions));
	add(shape, direction);
}

static void
add_choices(Shape *shape, Plan *plan)
{
	switch (nodeTag(plan))
	{
		case T_IndexScan:
			add_index(shape, ((IndexScan *) plan)->indexid, ((IndexScan *) plan)->indexqual, ((IndexScan *) plan)->indexorderdir);
			add(shape, ((Scan *) plan)->scanrelid);
			break;
		case T_IndexOnlyScan:
			add_index(shape, ((IndexOnlyScan *) plan)->indexid, ((IndexOnlyScan *) plan)->indexqual,
					  ((IndexOnlyScan *) plan)->indexorderdir);
			add(shape, ((Scan *) plan)->scanrelid);
			break;
		case T_BitmapIndexScan:
			add_index(shape, ((BitmapIndexScan *) plan)->indexid, ((BitmapIndexScan *) plan)->indexqual, NoMovementScanDirection);
			add(shape, ((Scan *) plan)->scanrelid);
			break;
		case T_SeqScan:
		case T_SampleScan:
		case T_TidScan:
		case T_TidRangeScan:
		case T_FunctionScan:
		case T_ValuesScan:
		case T_CteScan:
		case T_ForeignScan:
			add(shape, ((Scan *) plan)->scanrelid);
			break;
		case T_NestLoop:
		case T_MergeJoin:
		case T_HashJoin:
			add(shape, ((Join *) plan)->jointype);
			add(shape, list_length(((Join *) plan)->joinqual));
			break;
		case T_Agg:
			add(shape, ((Agg *) plan)->aggstrategy);
			add_plans(shape, ((Agg *) plan)->chain);
			break;
		case T_SetOp:
			add(shape, ((SetOp *) plan)->strategy);
			break;
		case T_Gather:
			add(shape, ((Gather *) plan)->num_workers);
			break;
		case T_GatherMerge:
			add(shape, ((GatherMerge *) plan)->num_workers);
			break;
		case T_Append:
			add_plans(shape, ((Append *) plan)->appendplans);
			break;
		case T_MergeAppend:
			add_plans(shape, ((MergeAppend *) plan)->mergeplans);
			break;
		case T_BitmapAnd:
			add_plans(shape, ((BitmapAnd *) plan)->bitmapplans);
			break;
		case T_BitmapOr:
			add_plans(shape, ((BitmapOr *) plan)->bitmapplans);
			break;
		case T_CustomScan:
			add(shape, (uintptr_t) ((CustomScan *) plan)->methods);
			add_plans(shape, ((CustomScan *) plan)->custom_plans);
			break;
		case T_SubqueryScan:
			add_plan(shape, ((SubqueryScan *) plan)->subplan);
			break;
		default:
			break;
	}
}

static void
add_plan(Shape *shape, Plan *plan)
{
	ListCell   *cell;

	check_stack_depth();
	add(shape, plan != NULL ? nodeTag(plan) << 1 | plan->parallel_aware : 0);
	if (plan == NULL)
		return;
	shape->nodes++;

	/* Only a list of constants is searched by hashing, so a generic plan's is not. */
	foreach(cell, plan->qual)
		add(shape, IsA(lfirst(cell), ScalarArrayOpExpr) && OidIsValid(((ScalarArrayOpExpr *) lfirst(cell))->hashfuncid));
	add_choices(shape, plan);
	add_plan(shape, plan->lefttree);
	add_plan(shape, plan->righttree);
}

/* Return a hash of a plan's choices, and count its nodes.  Of a subquery's alternatives, the unused one is NULL. */
uint64
qs_plan_shape(const PlannedStmt *plan, int *nodes)
{
	Shape		shape = {plan->jitFlags};

	add_plan(&shape, plan->planTree);
	add_plans(&shape, plan->subplans);
	if (nodes != NULL)
		*nodes = shape.nodes;
	return shape.hash;
}
