/*
 * plan_nodes.c
 *	  Finding, in a finished plan, the node that returns each scan's and join's rows.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "parser/parsetree.h"

#include "lessons/lessons.h"

typedef struct Search
{
	int			nrtis;
	QsLevel   **levels;			/* these four by index in the flat range table */
	int		   *own_rtis;
	int		   *parents;
	int		   *readers;		/* the subquery relation that a level is, if it is one */
	List	   *nodes;
} Search;

/* Where in the plan a node is. */
typedef struct Position
{
	bool		in_worker;		/* it returns one process's share */
	bool		rewound;		/* a merge join makes it repeat rows */
	bool		in_append;
} Position;

typedef struct Output
{
	Bitmapset  *tables;
	bool		whole;			/* are its rows just those of the tables' join? */
	bool		partial;		/* are they those of only one partition? */
	bool		grouped;		/* has a node below it finished grouping those? */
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
		for (int rti = 1; rti < root->simple_rel_array_size; rti++)
			if (root->simple_rel_array[rti] != NULL &&
				rt_fetch(offset + rti, rtable)->eref == root->simple_rte_array[rti]->eref)
			{
				int			parent = level->parents != NULL ? level->parents[rti] : 0;

				search->levels[offset + rti] = level;
				search->own_rtis[offset + rti] = rti;
				search->parents[offset + rti] = parent != 0 ? offset + parent : 0;
			}
	}
}

static void
find_readers(Search *search)
{
	for (int reader = 1; reader < search->nrtis; reader++)
	{
		QsLevel    *level = search->levels[reader];
		PlannerInfo *subroot = level != NULL ? level->root->simple_rel_array[search->own_rtis[reader]]->subroot : NULL;

		for (int rti = 1; subroot != NULL && rti < search->nrtis; rti++)
			if (search->levels[rti] != NULL && search->levels[rti]->root == subroot)
				search->readers[rti] = reader;
	}
}

/* A plan leaves out the scan of a subquery that has no filter.  Put those back into a join's inputs. */
static Bitmapset *
in_one_level(Search *search, Bitmapset *tables)
{
	for (;;)
	{
		QsLevel    *deepest = NULL;
		Bitmapset  *lifted = NULL;
		bool		mixed = false;
		int			rti = -1;

		while ((rti = bms_next_member(tables, rti)) >= 0)
		{
			QsLevel    *level = search->levels[rti];

			if (level == NULL)
				return tables;
			mixed |= deepest != NULL && level != deepest;
			if (deepest == NULL || level->root->query_level > deepest->root->query_level)
				deepest = level;
		}
		if (!mixed)
			return tables;
		rti = -1;
		while ((rti = bms_next_member(tables, rti)) >= 0)
			lifted = bms_add_member(lifted, search->levels[rti] == deepest ? search->readers[rti] : rti);
		tables = lifted;
	}
}

static QsPlanNode *
record(Search *search, Plan *plan, Bitmapset *tables, Position position)
{
	QsPlanNode	node = {.plan = plan};
	int			rti = -1;

	while ((rti = bms_next_member(tables, rti)) >= 0)
	{
		if (search->levels[rti] == NULL || (node.level != NULL && node.level != search->levels[rti]))
			return NULL;
		node.level = search->levels[rti];
		node.relids = bms_add_member(node.relids, search->own_rtis[rti]);
	}
	node.countable = !position.in_worker && !position.rewound && bms_is_empty(plan->extParam);
	node.in_worker = position.in_worker;
	node.is_filtered = position.rewound;
	if (node.level == NULL)
		return NULL;
	search->nodes = lappend(search->nodes, memcpy(palloc(sizeof(node)), &node, sizeof(node)));
	return llast(search->nodes);
}

/* Above all of a level's tables, the lowest node that finishes a grouping is its first stage. */
static void
record_stage(Search *search, Plan *plan, Bitmapset *tables, Position position)
{
	QsPlanNode *node = record(search, plan, tables, position);

	if (node == NULL)
		return;
	node->stage = node->level->stages != NIL ? linitial(node->level->stages) : NULL;
	if (node->stage == NULL || node->stage->keys == NIL || node->stage->having != NIL ||
		!bms_equal(node->relids, node->level->root->all_baserels))
		search->nodes = list_delete_last(search->nodes);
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
		all.partial |= one.partial;
		all.grouped |= one.grouped;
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
	return (Output) {bms_make_singleton(top), true, top != (int) scan->scanrelid};
}

/* An input that is a whole subquery has no node of its own.  The top one that has its rows stands in. */
static void
record_subquery(Search *search, Plan *plan, Output input, Bitmapset *joined, Position position)
{
	int			rti = bms_next_member(input.tables, -1);

	if (rti <= 0 || bms_is_member(rti, joined))
		return;
	while (rti != 0 && !bms_is_member(rti, joined))
		rti = search->readers[rti];
	while (IsA(plan, Hash) || IsA(plan, Material) || IsA(plan, Memoize))
		plan = plan->lefttree;
	if (rti != 0 && search->levels[rti] != NULL &&
		plan->plan_rows == search->levels[rti]->root->simple_rel_array[search->own_rtis[rti]]->rows)
		record(search, plan, bms_make_singleton(rti), position);
}

/* The inner side of a nested loop may apply the join's clauses.  A LATERAL subquery's own nodes are another level's. */
static void
note_pushed_clauses(Search *search, NestLoop *loop, int first_inner, Bitmapset *joined)
{
	QsLevel    *level = search->levels[bms_next_member(joined, -1)];
	ListCell   *each;
	ListCell   *cell;

	for_each_from(each, search->nodes, first_inner)
	{
		QsPlanNode *node = lfirst(each);

		foreach(cell, loop->nestParams)
			node->is_filtered |= (level == NULL || node->level == level) &&
				bms_is_member(lfirst_node(NestLoopParam, cell)->paramno, node->plan->extParam) &&
				!(IsA(node->plan, FunctionScan) && node->plan->qual == NIL);
	}
}

static Output
visit_join(Search *search, Plan *plan, Position position)
{
	Position	outside = {position.in_worker, false, position.in_append};
	Position	inside = {position.in_worker, IsA(plan, MergeJoin), position.in_append};
	Output		outer = visit(search, plan->lefttree, outside);
	int			first_inner = list_length(search->nodes);
	Output		inner = visit(search, plan->righttree, inside);
	Output		output = {in_one_level(search, bms_union(outer.tables, inner.tables)), true, outer.partial || inner.partial};

	record_subquery(search, plan->righttree, inner, output.tables, inside);
	if (IsA(plan, NestLoop) && !bms_is_empty(output.tables))
		note_pushed_clauses(search, (NestLoop *) plan, first_inner, output.tables);
	record_subquery(search, plan->lefttree, outer, output.tables, outside);
	if (!output.partial)
		record(search, plan, output.tables, position);
	return output;
}

/* Visit a node that collects the shares of its workers or partitions. */
static Output
visit_collector(Search *search, Plan *plan, List *inputs, Position position, bool workers)
{
	Position	below = {position.in_worker || workers, false, position.in_append || !workers};
	Output		output = visit_all(search, inputs, below);

	/* An Append below an Append has only some of the partitions too. */
	output.partial = workers ? output.partial : position.in_append;
	if (output.whole && !output.partial)
		record(search, plan, output.tables, position);
	return output;
}

static Output
visit(Search *search, Plan *plan, Position position)
{
	Position	fresh = {position.in_worker, false};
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
		case T_WorkTableScan:
		case T_ForeignScan:
			return visit_scan(search, (Scan *) plan, position);
		case T_NestLoop:
		case T_MergeJoin:
		case T_HashJoin:
			return visit_join(search, plan, position);
		case T_Append:
			return visit_collector(search, plan, ((Append *) plan)->appendplans, position, false);
		case T_MergeAppend:
			return visit_collector(search, plan, ((MergeAppend *) plan)->mergeplans, position, false);
		case T_RecursiveUnion:
			visit_all(search, list_make2(plan->lefttree, plan->righttree), fresh);
			return (Output) {bms_make_singleton(0), false};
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

	if (!output.grouped && !position.in_worker && !output.partial &&
		(IsA(plan, Group) || IsA(plan, Unique) ||
		 (IsA(plan, Agg) && !DO_AGGSPLIT_SKIPFINAL(((Agg *) plan)->aggsplit))))
	{
		record_stage(search, plan, output.tables, position);
		output.grouped = true;
	}

	/* Above these, or above one partition's groups, a node's rows are no longer the stage's. */
	output.grouped |= IsA(plan, Limit) || IsA(plan, SetOp) ||
		(output.partial && IsA(plan, Agg) && !DO_AGGSPLIT_SKIPFINAL(((Agg *) plan)->aggsplit));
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
	search.readers = palloc0(search.nrtis * sizeof(int));
	search.parents = palloc0(search.nrtis * sizeof(int));
	foreach(cell, planning->levels)
		map_level(&search, lfirst(cell), statement->rtable);
	find_readers(&search);

	visit(&search, statement->planTree, (Position) {0});

	/* Workers may each run a subplan of their own. */
	visit_all(&search, statement->subplans, (Position) {.in_worker = statement->parallelModeNeeded});
	return search.nodes;
}

/* Return the estimate that the plan was made with. */
double
qs_planned_rows(QsLevel *level, Relids relids, QsStage *stage)
{
	QsJoin	   *join;
	int			rti;

	if (stage != NULL)
		return stage->rows;
	if (bms_get_singleton_member(relids, &rti))
		return level->root->simple_rel_array[rti]->rows;
	join = qs_built_join(level, relids);
	return join != NULL ? join->rows : -1;
}
