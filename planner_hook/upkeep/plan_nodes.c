/*
 * plan_nodes.c
 *	  Finding, in a finished plan, the node that returns each scan's and join's rows.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "parser/parsetree.h"

#include "upkeep/upkeep.h"

typedef struct Search
{
	int			nrtis;
	QsLevel   **levels;			/* these three by index in the flat range table */
	int		   *own_rtis;
	int		   *parents;
	List	   *nodes;
} Search;

/* Where in the plan a node is. */
typedef struct Position
{
	bool		in_worker;		/* it returns one process's share */
	bool		in_append;		/* it returns one partition's share */
	bool		rewound;		/* a merge join makes it repeat rows */
} Position;

typedef struct Output
{
	Bitmapset  *tables;
	bool		whole;			/* are its rows just those of the tables' join? */
} Output;

/* The flat range table has copies of a level's entries, which share their eref. */
static void
map_level(Search *search, QsLevel *level, List *rtable)
{
	PlannerInfo *root = level->root;

	for (int offset = 0; offset + list_length(root->parse->rtable) <= list_length(rtable); offset++)
	{
		if (rt_fetch(offset + 1, rtable)->eref != rt_fetch(1, root->parse->rtable)->eref)
			continue;
		for (int rti = 1; rti < level->nscans; rti++)
			if (root->simple_rel_array[rti] != NULL &&
				rt_fetch(offset + rti, rtable)->eref == root->simple_rte_array[rti]->eref)
			{
				int			parent = level->parents[rti];

				search->levels[offset + rti] = level;
				search->own_rtis[offset + rti] = rti;
				search->parents[offset + rti] = parent != 0 ? offset + parent : 0;
			}
	}
}

static void
record(Search *search, Plan *plan, Bitmapset *tables, Position position)
{
	QsPlanNode	node = {.plan = plan};
	int			rti = -1;

	while ((rti = bms_next_member(tables, rti)) >= 0)
	{
		if (search->levels[rti] == NULL || (node.level != NULL && node.level != search->levels[rti]))
			return;
		node.level = search->levels[rti];
		node.relids = bms_add_member(node.relids, search->own_rtis[rti]);
	}
	node.countable = !position.in_worker && !position.rewound && bms_is_empty(plan->extParam);
	if (node.level != NULL)
		search->nodes = lappend(search->nodes, memcpy(palloc(sizeof(node)), &node, sizeof(node)));
}

static Output visit(Search *search, Plan *plan, Position position);

static Output
visit_all(Search *search, List *plans, Position position)
{
	Output		all = {NULL, true};
	ListCell   *cell;

	foreach(cell, plans)
	{
		Output		one = visit(search, lfirst(cell), position);

		all.tables = bms_add_members(all.tables, one.tables);
		all.whole &= one.whole;
	}
	return all;
}

static Output
visit_scan(Search *search, Scan *scan, Position position)
{
	int			top = scan->scanrelid;

	if (top <= 0 || top >= search->nrtis)
		return (Output) {bms_make_singleton(0), false};

	record(search, &scan->plan, bms_make_singleton(top), position);
	while (search->parents[top] != 0)
		top = search->parents[top];
	return (Output) {bms_make_singleton(top), true};
}

static Output
visit_join(Search *search, Plan *plan, Position position)
{
	Position	below = {position.in_worker, position.in_append, false};
	Output		output = visit(search, plan->lefttree, below);

	below.rewound = IsA(plan, MergeJoin);
	output.tables = bms_add_members(output.tables, visit(search, plan->righttree, below).tables);
	output.whole = true;
	if (!position.in_append)
		record(search, plan, output.tables, position);
	return output;
}

/* Visit a node that collects the shares of its workers or partitions. */
static Output
visit_collector(Search *search, Plan *plan, List *inputs, Position position, bool workers)
{
	Position	below = {position.in_worker || workers, position.in_append || !workers, false};
	Output		output = visit_all(search, inputs, below);

	if (output.whole && !position.in_append)
		record(search, plan, output.tables, position);
	return output;
}

static Output
visit(Search *search, Plan *plan, Position position)
{
	Position	fresh = {position.in_worker, false, false};
	Output		output;

	check_stack_depth();
	if (plan == NULL)
		return (Output) {NULL, false};

	switch (nodeTag(plan))
	{
		case T_SubqueryScan:
			visit(search, ((SubqueryScan *) plan)->subplan, fresh);
			return visit_scan(search, (Scan *) plan, position);
		case T_SeqScan:
		case T_IndexScan:
		case T_IndexOnlyScan:
		case T_BitmapHeapScan:
		case T_TidScan:
		case T_TidRangeScan:
		case T_SampleScan:
		case T_FunctionScan:
		case T_ValuesScan:
		case T_CteScan:
			return visit_scan(search, (Scan *) plan, position);
		case T_NestLoop:
		case T_MergeJoin:
		case T_HashJoin:
			return visit_join(search, plan, position);
		case T_Append:
			return visit_collector(search, plan, ((Append *) plan)->appendplans, position, false);
		case T_MergeAppend:
			return visit_collector(search, plan, ((MergeAppend *) plan)->mergeplans, position, false);
		case T_Gather:
		case T_GatherMerge:
			return visit_collector(search, plan, list_make1(plan->lefttree), position, true);
		default:
			break;
	}

	/* No level has a table numbered 0, so a join above an unknown leaf matches nothing. */
	if (plan->lefttree == NULL)
		return (Output) {bms_make_singleton(0), false};

	/* These keep their input, and rewind that. */
	if (IsA(plan, Sort) || IsA(plan, Material))
		position.rewound = false;
	output = visit(search, plan->lefttree, position);
	output.tables = bms_add_members(output.tables, visit(search, plan->righttree, position).tables);
	output.whole &= IsA(plan, Sort) || IsA(plan, IncrementalSort) ||
		(IsA(plan, Result) && plan->qual == NIL && ((Result *) plan)->resconstantqual == NULL);
	return output;
}

/* Return a QsPlanNode for each scan and join.  Some have two, such as one below a Gather. */
List *
qs_plan_nodes(QsPlanning *planning, PlannedStmt *statement)
{
	Search		search = {.nrtis = list_length(statement->rtable) + 1};
	ListCell   *cell;

	search.levels = palloc0(search.nrtis * sizeof(QsLevel *));
	search.own_rtis = palloc0(search.nrtis * sizeof(int));
	search.parents = palloc0(search.nrtis * sizeof(int));
	foreach(cell, planning->levels)
		map_level(&search, lfirst(cell), statement->rtable);

	visit(&search, statement->planTree, (Position) {0});

	/* Workers may each run a subplan of their own. */
	visit_all(&search, statement->subplans, (Position) {.in_worker = statement->parallelModeNeeded});
	return search.nodes;
}
