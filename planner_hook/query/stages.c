/*
 * stages.c
 *	  Correcting the rows of GROUP BY and HAVING, of DISTINCT, and of set operations.
 *
 * A stage is estimated when the planner first asks about its columns, so that
 * it can be steered.  When its paths are made, they get its final rows.
 */
#include "postgres.h"

#include "jit/jit.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/tlist.h"

#include "query/query.h"

/* Each takes a call of Python. */
#define MAX_GROUPING_SETS 16

#define has_finished(level, kind) (((level)->finished & (1 << (kind))) != 0)

typedef struct Estimation
{
	QsLevel    *level;
	PlannerInfo *root;			/* the level's, or that of a set operation above it */
	QsStage    *stage;
	List	   *keys;			/* or the leaves of a set operation */
	double		groups;			/* before HAVING, and with grouping sets of all the keys */
} Estimation;

static bool
is_grouped(const PlannerInfo *root)
{
	return root->parse->groupClause != NIL || root->parse->groupingSets != NIL || root->parse->hasAggs ||
		root->hasHavingQual;
}

/* By now each grouping set is a list of references to the target list. */
static double
rows_of_sets(QsLevel *level)
{
	Query	   *query = level->root->parse;
	double		rows = 0;
	ListCell   *set;
	ListCell   *cell;

	foreach(set, query->groupingSets)
	{
		List	   *keys = NIL;

		foreach(cell, (List *) lfirst(set))
			keys = lappend(keys, qs_bare((Node *) get_sortgroupref_tle(lfirst_int(cell), query->targetList)->expr));
		rows += qs_level_contents(level, NIL, keys, NIL).distinct;
	}
	return rows;
}

static void
estimate_groups(void *arg)
{
	Estimation *estimation = arg;
	QsLevel    *level = estimation->level;
	QsStage    *stage = estimation->stage;
	bool		has_sets = level->root->parse->groupingSets != NIL;
	QsContents	contents = stage->keys != NIL || has_sets ? qs_level_contents(level, NIL, estimation->keys, NIL) :
		qs_query_contents(level->root, NIL, estimation->keys);
	double		rows = contents.distinct;

	if (!contents.from_synopsis || list_length(level->root->parse->groupingSets) > MAX_GROUPING_SETS)
		return;
	if (has_sets && strcmp(stage->name, QS_GROUP_BY) == 0)
		rows = rows_of_sets(level);
	if (stage->having != NIL)
		rows *= qs_having_share(level, NIL, stage->keys, stage->having, &contents.from_synopsis);

	estimation->groups = contents.distinct;
	stage->rows = clamp_row_est(rows);
	stage->reply = contents.reply;
	stage->method = "distinct values";
}

static void
estimate_union(void *arg)
{
	Estimation *estimation = arg;
	PlannerInfo *root = estimation->root;
	QsContents	contents = qs_united_contents(root, estimation->keys, NIL,
											  get_tlist_exprs(root->parse->targetList, false));

	if (contents.from_synopsis && contents.distinct < estimation->stage->rows)
	{
		estimation->stage->rows = clamp_row_est(contents.distinct);
		estimation->stage->method = "distinct values";
	}
}

static void
take_known_rows(Estimation *estimation, double rows, const char *method)
{
	QsStage    *stage = estimation->stage;

	if (rows < 0)
		return;
	stage->rows = clamp_row_est(rows);
	stage->method = method;
	if (stage->having == NIL && stage->keys != NIL)
		estimation->groups = stage->rows;
}

/* Set a stage's rows if a count is known, or else if the work finds any. */
static void
estimate(Estimation *estimation, QsWork work)
{
	QsLevel    *level = estimation->level;
	QsPlanning *planning = level->planning;
	QsStage    *stage = estimation->stage;
	Relids		relids = level->root->all_baserels;

	stage->outcome = QS_SWITCHED_OFF;
	if (planning->passive || !qs_enabled)
		return;
	take_known_rows(estimation, qs_injected_rows(level, relids, stage->name), "injected");
	if (stage->method == NULL && stage->keys != NIL && stage->having == NIL)
		take_known_rows(estimation, qs_learnt_rows(level, relids, stage->keys), "learnt");

	stage->outcome = QS_NOT_ENABLED;
	if (stage->method == NULL && level->has_enabled_table && work != NULL)
	{
		if (qs_has_time(planning))
			stage->error = qs_attempt_on_samples(planning, level->scans, level->nscans, work, estimation);
		stage->outcome = stage->error != NULL ? qs_failure() : planning->cut_short ? QS_OUT_OF_TIME : QS_NOTHING_TO_ADD;
	}
	qs_count(stage->method != NULL ? QS_GROUPS_CORRECTED : stage->outcome, 1);
}

static void
begin_stage(QsLevel *level, const char *name, List *keys, bool steer)
{
	MemoryContext caller = qs_use_lasting_memory(level);
	PlannerInfo *root = level->root;
	QsStage    *stage = palloc0(sizeof(QsStage));
	Estimation	estimation = {level, root, stage, (List *) qs_bare((Node *) keys)};
	bool		is_group_by = strcmp(name, QS_GROUP_BY) == 0;

	stage->name = name;
	if (root->parse->groupingSets == NIL && (is_group_by || !is_grouped(root)) &&
		!contain_window_function((Node *) keys) && !expression_returns_set((Node *) keys))
		stage->keys = estimation.keys;
	if (is_group_by)
		stage->having = (List *) qs_bare(root->parse->havingQual);
	level->next_stage = stage;

	estimate(&estimation, estimate_groups);

	/* Only JIT asks, and more groups make a plan dearer too. */
	if (jit_enabled && stage->keys != NIL && estimation.groups > 0 && qs_joined_rel(root) != NULL)
	{
		level->plain_statistics = true;
		level->planning->raised_rows |= estimation.groups > 1.5 * estimate_num_groups(root, keys, qs_joined_rel(root)->rows, NULL, NULL);
		level->plain_statistics = false;
	}
	if (steer && estimation.groups > 0)
		qs_steer_groups(level, keys, estimation.groups);
	MemoryContextSwitchTo(caller);
}

/* Begin the stage of this kind, if the query has one.  Return whether it does. */
static bool
begin_kind(QsLevel *level, UpperRelationKind kind, bool steer)
{
	Query	   *query = level->root->parse;
	List	   *clauses = kind == UPPERREL_GROUP_AGG ? query->groupClause : query->distinctClause;

	if (clauses == NIL || has_finished(level, kind))
		return false;
	if (level->next_stage == NULL)
		begin_stage(level, kind == UPPERREL_GROUP_AGG ? QS_GROUP_BY : QS_DISTINCT,
					get_sortgrouplist_exprs(clauses, query->targetList), steer);
	return true;
}

/* A set operation's CTEs have the same parent, and are asked about during its inputs' joins. */
static bool
is_input_of_set_operation(PlannerInfo *root)
{
	PlannerInfo *parent = root->parent_root;

	for (int rti = 1; parent != NULL && parent->parse->setOperations != NULL && rti < parent->simple_rel_array_size; rti++)
		if (parent->simple_rel_array[rti] != NULL && parent->simple_rel_array[rti]->subroot == root)
			return true;
	return false;
}

/*
 * Estimate the stage that the planner is about to cost, if it has not been.
 *
 * This assumes that grouping_planner() sets upper_targets after the last join and
 * before the first stage, and that INTERSECT and EXCEPT ask for the groups of an
 * input once that is fully planned.
 */
void
qs_prepare_stage(QsLevel *level)
{
	PlannerInfo *root = level->root;

	if (root->upper_targets[UPPERREL_FINAL] == NULL || level->next_stage != NULL ||
		begin_kind(level, UPPERREL_GROUP_AGG, true) || is_grouped(root))
		return;
	if (root->parse->hasWindowFuncs && !has_finished(level, UPPERREL_WINDOW))
		return;
	if (!begin_kind(level, UPPERREL_DISTINCT, true) && has_finished(level, UPPERREL_FINAL) &&
		!has_finished(level, UPPERREL_SETOP) && is_input_of_set_operation(root))
		begin_stage(level, QS_DISTINCT, get_tlist_exprs(root->parse->targetList, false), true);
}

static double
planned_rows(const RelOptInfo *rel)
{
	return ((Path *) linitial(rel->pathlist))->rows;
}

static void
record(QsLevel *level, QsStage *stage, RelOptInfo *output)
{
	ListCell   *cell;

	if (stage->method == NULL)
		stage->rows = planned_rows(output);
	else
	{
		foreach(cell, output->pathlist)
			((Path *) lfirst(cell))->rows = stage->rows;
		if (output->rows > 0)
			output->rows = stage->rows;
	}
	level->stages = lappend(level->stages, stage);
}

/*
 * PostgreSQL takes a UNION to remove no duplicates, and has chosen how to remove
 * them by now.  A set operation has no level, so it goes with its first input's.
 */
static void
finish_set_operation(PlannerInfo *root, RelOptInfo *output)
{
	Path	   *top = linitial(output->pathlist);
	Estimation	estimation = {.root = root, .stage = palloc0(sizeof(QsStage))};
	int			rti = -1;

	while ((rti = bms_next_member(output->relids, rti)) >= 0)
	{
		RelOptInfo *leaf = root->simple_rel_array[rti];
		QsLevel    *level = leaf != NULL && leaf->subroot != NULL ? qs_level_of(leaf->subroot) : NULL;

		estimation.keys = lappend(estimation.keys, leaf);
		if (level == NULL || bms_num_members(output->relids) == 1)
			continue;
		level->finished |= 1 << UPPERREL_SETOP;
		level->steering = NULL;
		estimation.level = estimation.level != NULL ? estimation.level : level;
	}
	if (estimation.level == NULL || !(IsA(top, UpperUniquePath) || IsA(top, AggPath) || IsA(top, SetOpPath)))
		return;

	estimation.stage->name = QS_SET_OPERATION;
	estimation.stage->rows = top->rows;
	estimate(&estimation, IsA(top, SetOpPath) ? NULL : estimate_union);
	if (IsA(top, SetOpPath) && estimation.stage->method == NULL && estimation.level->next_stage != NULL &&
		estimation.level->next_stage->method != NULL)
		estimation.stage->method = "from its inputs";
	record(estimation.level, estimation.stage, output);
}

/* Give a stage's paths their rows.  The hook comes before any path is built on them. */
void
qs_finish_stage(PlannerInfo *root, UpperRelationKind kind, RelOptInfo *output)
{
	QsLevel    *level = qs_level_of(root);

	if (IS_OTHER_REL(output) || output->pathlist == NIL)
		return;
	if (kind == UPPERREL_SETOP && !root->hasRecursion)
		finish_set_operation(root, output);
	if (level == NULL || kind == UPPERREL_PARTIAL_DISTINCT)
		return;

	/* The planner makes a partitioned table's paths again before it orders them. */
	if (kind == UPPERREL_ORDERED)
		qs_move_append_costs(level, output);
	if ((kind == UPPERREL_GROUP_AGG || kind == UPPERREL_DISTINCT) && begin_kind(level, kind, false))
		record(level, level->next_stage, output);
	level->finished |= 1 << kind;
	level->next_stage = NULL;
	level->steering = NULL;
}
