/*
 * trace.c
 *	  Reporting what was done for each scan, join and grouping of a query.
 *
 * quotsel.explain() and quotsel.facts() are made from this.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "funcapi.h"
#include "optimizer/restrictinfo.h"
#include "port/pg_bitutils.h"
#include "utils/builtins.h"
#include "utils/plancache.h"
#include "utils/tuplestore.h"

#include "upkeep/upkeep.h"

PG_FUNCTION_INFO_V1(qs_trace);

/* Version 1.0 declares no ALGORITHM or NOTE, and a tuple is formed from the declared columns. */
enum
{
	RELATION, ALIASES, POSTGRES_ROWS, ROWS, METHOD, REASON, COUNT_QUERY, PREDICATES, DETAILS,
	ALGORITHM, NOTE, NUM_COLUMNS
};

typedef struct Row
{
	Datum		values[NUM_COLUMNS];
	bool		nulls[NUM_COLUMNS];
	QsWatched  *watched;
} Row;

typedef struct Output
{
	ReturnSetInfo *set;
	const char *verdict;		/* the guard's, if it has one */
	const QsPlanning *planning;
} Output;

static void
set_text(Row *row, int column, const char *text)
{
	row->nulls[column] = text == NULL;
	row->values[column] = text != NULL ? CStringGetTextDatum(text) : (Datum) 0;
}

static void
set_value(Row *row, int column, Datum value)
{
	row->nulls[column] = false;
	row->values[column] = value;
}

static Row
begin_row(QsLevel *level, Relids relids, const char *stage)
{
	StringInfoData names;
	List	   *aliases = qs_aliases(level, relids);
	Row			row = {0};
	int			rti = -1;
	ListCell   *cell;

	foreach(cell, level->watched)
		if (stage == NULL && bms_equal(((QsWatched *) lfirst(cell))->relids, relids))
			row.watched = lfirst(cell);
	initStringInfo(&names);
	while ((rti = bms_next_member(relids, rti)) >= 0)
	{
		RangeTblEntry *rte = level->root->simple_rte_array[rti];

		appendStringInfo(&names, "%s%s", names.len > 0 ? ", " : "",
						 rte->rtekind != RTE_RELATION ? rte->eref->aliasname :
						 DatumGetCString(DirectFunctionCall1(regclassout, ObjectIdGetDatum(rte->relid))));
	}

	if (stage != NULL)
	{
		appendStringInfo(&names, " %s", stage);
		aliases = lappend(aliases, pstrdup(stage));
	}

	memset(row.nulls, true, sizeof(row.nulls));
	set_text(&row, RELATION, names.data);
	set_value(&row, ALIASES, qs_text_array(aliases));
	set_text(&row, COUNT_QUERY, stage == NULL ? qs_count_query(level, relids) : NULL);
	return row;
}

static const char *
reason_text(QsEvent outcome, const char *error)
{
	const char *description = qs_event_description(outcome);

	return outcome == QS_FAILED && error != NULL ? psprintf("%s: %s", description, error) : description;
}

/* A view may let the planner use facts that its caller could not count. */
static bool
may_see_facts(QsScan *scan)
{
	Bitmapset  *columns;

	/* Privileges on a partitioned table reach its partitions. */
	scan = qs_top_scan(scan);
	columns = qs_columns_of(scan, (Node *) extract_actual_clauses(scan->rel->baserestrictinfo, false));
	return qs_caller_may_read(scan->rte->relid, columns);
}

static Row
scan_row(QsScan *scan, const QsPlanning *generic)
{
	Row			row = begin_row(scan->level, scan->rel->relids, NULL);

	set_value(&row, POSTGRES_ROWS, Float8GetDatum(scan->postgres_rows));
	set_value(&row, ROWS, Float8GetDatum(scan->rel->rows));
	if (scan->outcome == QS_CORRECTED)
		set_text(&row, METHOD, scan->method);
	if (scan->outcome != QS_CORRECTED || scan->omission != QS_CORRECTED)
		set_text(&row, REASON, reason_text(scan->outcome != QS_CORRECTED ? scan->outcome : scan->omission,
										   scan->error));

	if (scan->note != NULL && may_see_facts(scan))
		set_text(&row, NOTE, scan->note);
	if (generic->custom_reason != NULL && generic->custom_relid == scan->rte->relid)
		set_text(&row, NOTE, row.nulls[NOTE] ? generic->custom_reason :
				 psprintf("%s; %s", generic->custom_reason, scan->note));

	if (scan->reply != NULL && may_see_facts(scan))
	{
		List	   *predicates = NIL;

		for (int i = 0; i < scan->npredicates; i++)
			predicates = lappend(predicates, qs_predicate_text(scan, &scan->predicates[i]));
		set_value(&row, PREDICATES, qs_text_array(predicates));
		set_text(&row, DETAILS, scan->reply->details);
		if (scan->reply->nfactors > 0)
			set_text(&row, ALGORITHM, scan->reply->algorithm);
	}
	return row;
}

/* One model serves all the inner joins of a level, and repairs the facts of its stars. */
static const char *
join_algorithm(QsLevel *level, QsJoin *join)
{
	if (level->model == NULL || pg_popcount64(qs_members_in(level->model, join->relids)) < 2)
		return NULL;
	for (int i = 0; i < level->model->nmembers; i++)
		if (!may_see_facts(level->model->members[i]))
			return NULL;
	return level->model->reply->algorithm;
}

static Row
join_row(QsLevel *level, QsJoin *join, QsLevel *uncorrected)
{
	QsJoin	   *before = uncorrected != NULL ? qs_built_join(uncorrected, join->relids) : NULL;
	Row			row = begin_row(level, join->relids, NULL);

	/* GEQO need not try the same joins twice. */
	if (before != NULL)
		set_value(&row, POSTGRES_ROWS, Float8GetDatum(before->rows));
	set_value(&row, ROWS, Float8GetDatum(join->rows));
	if (join->corrected)
	{
		set_text(&row, METHOD, join->method);
		set_text(&row, ALGORITHM, join_algorithm(level, join));
	}
	else
		set_text(&row, REASON, reason_text(level->join_outcome, level->join_error));
	return row;
}

static Row
output_row(QsLevel *level, QsOutput *output, QsOutput *before)
{
	Row			row = begin_row(level, output->rel->relids, NULL);

	set_value(&row, POSTGRES_ROWS, Float8GetDatum((before != NULL ? before : output)->postgres_rows));
	set_value(&row, ROWS, Float8GetDatum(output->rel->rows));
	set_text(&row, METHOD, output->method);
	if (output->method == NULL)
		set_text(&row, REASON, reason_text(output->outcome, output->error));
	return row;
}

static bool
may_see_groups(QsLevel *level, List *parts)
{
	for (int rti = 1; rti < level->nscans; rti++)
	{
		QsScan	   *scan = level->scans[rti];
		Bitmapset  *columns = scan != NULL ? qs_columns_of(scan, (Node *) parts) : NULL;

		if (columns != NULL && !qs_caller_may_read(scan->rte->relid, columns))
			return false;
	}
	return true;
}

static Row
stage_row(QsLevel *level, QsStage *stage, QsStage *before)
{
	Row			row = begin_row(level, level->root->all_baserels, stage->name);
	ListCell   *cell;

	if (before != NULL)
		set_value(&row, POSTGRES_ROWS, Float8GetDatum(before->rows));
	set_value(&row, ROWS, Float8GetDatum(stage->rows));
	set_text(&row, METHOD, stage->method);
	if (stage->method == NULL)
		set_text(&row, REASON, reason_text(stage->outcome, stage->error));
	set_text(&row, COUNT_QUERY, qs_groups_query(level, stage->keys, stage->having));

	if (stage->reply != NULL && may_see_groups(level, stage->reply->parts))
	{
		List	   *parts = NIL;

		foreach(cell, stage->reply->parts)
		{
			char	   *text = qs_expression_text(level, lfirst(cell), true);

			parts = lappend(parts, psprintf("%s = ?", text != NULL ? text : "(an expression)"));
		}
		set_value(&row, PREDICATES, qs_text_array(parts));
		set_text(&row, DETAILS, stage->reply->details);
		set_text(&row, ALGORITHM, stage->reply->algorithm);
	}
	return row;
}

/* Return what stands for an item of a list in PostgreSQL's own run, if the lists are alike. */
static void *
counterpart(List *ours, List *theirs, int number)
{
	return list_length(ours) == list_length(theirs) ? list_nth(theirs, number) : NULL;
}

static int
smallest_first(const ListCell *a, const ListCell *b)
{
	Relids		left = ((QsJoin *) lfirst(a))->relids;
	Relids		right = ((QsJoin *) lfirst(b))->relids;
	int			difference = bms_num_members(left) - bms_num_members(right);

	return difference != 0 ? difference : bms_compare(left, right);
}

/* Return a level's joins: all that were considered, or those among a plan's nodes. */
static List *
joins_to_show(QsLevel *level, bool all, List *nodes)
{
	List	   *joins = NIL;
	HASH_SEQ_STATUS status;
	QsJoin	   *join;

	if (level->joins == NULL)
		return NIL;

	hash_seq_init(&status, level->joins);
	while ((join = hash_seq_search(&status)) != NULL)
	{
		bool		shown = all;
		ListCell   *cell;

		foreach(cell, nodes)
			shown |= ((QsPlanNode *) lfirst(cell))->level == level &&
				bms_equal(((QsPlanNode *) lfirst(cell))->relids, join->relids);
		if (shown && join->built && bms_is_subset(join->relids, level->root->all_baserels))
			joins = lappend(joins, join);
	}
	list_sort(joins, smallest_first);
	return joins;
}

/* The guard's verdict is the reason if it keeps us out, and otherwise a note. */
static void
put_row(Output output, Row row)
{
	/* These counts are the caller's own, whatever else it may not see. */
	if (row.watched != NULL)
	{
		set_value(&row, PREDICATES, qs_text_array(list_make1("(its rows)")));
		set_text(&row, DETAILS, row.watched->reply->details);
		set_text(&row, ALGORITHM, row.watched->reply->algorithm);
		set_text(&row, NOTE, row.watched->note);
	}
	if (output.verdict != NULL && output.planning->passive)
		set_text(&row, REASON, output.verdict);
	else if (output.verdict != NULL)
		set_text(&row, NOTE, row.nulls[NOTE] ? output.verdict :
				 psprintf("%s; %s", TextDatumGetCString(row.values[NOTE]), output.verdict));
	tuplestore_putvalues(output.set->setResult, output.set->setDesc, row.values, row.nulls);
}

static bool
has_more_than_scans(const QsPlanning *planning)
{
	ListCell   *cell;

	foreach(cell, planning->levels)
	{
		QsLevel    *level = lfirst(cell);

		if (bms_num_members(level->root->all_baserels) > 1 || level->stages != NIL || level->outputs != NIL)
			return true;
	}
	return false;
}

static QsPlanning
as_decided(const QsLookup *lookup)
{
	QsPlanning	planning = {.tracing = true, .parameters = lookup->parameters};

	qs_plan_as_decided(&planning, lookup);
	return planning;
}

Datum
qs_trace(PG_FUNCTION_ARGS)
{
	char	   *sql = text_to_cstring(PG_GETARG_TEXT_PP(0));
	ParamListInfo values;
	ParamListInfo nulls;
	Query	   *query = qs_analyze_with_parameters(sql, &values, &nulls);
	ParamListInfo known = plan_cache_mode != PLAN_CACHE_MODE_FORCE_GENERIC_PLAN ? values : NULL;
	QsLookup	lookup = {.parameters = known};
	char	   *verdict = qs_explain_verdict(&lookup, query);
	QsPlanning	ours = as_decided(&lookup);
	QsPlanning	theirs = {.tracing = true, .passive = true, .parameters = known};
	QsPlanning	generic = {.tracing = true, .skips_cheap = ours.skips_cheap};
	PlannedStmt *statement = qs_plan(&ours, copyObject(query), sql, CURSOR_OPT_PARALLEL_OK);
	Output		result = {(ReturnSetInfo *) fcinfo->resultinfo, verdict, &ours};
	List	   *nodes;
	ListCell   *cell;

	/* A level that was too cheap has left no record. */
	if (ours.cheap_root != NULL)
	{
		ours = (QsPlanning) {.tracing = true, .parameters = known, .passive = ours.passive || qs_was_too_cheap(&ours), .counts = ours.counts};
		if (ours.passive)
			result.verdict = qs_event_description(QS_TOO_CHEAP);
		statement = qs_plan(&ours, copyObject(query), sql, CURSOR_OPT_PARALLEL_OK);
	}
	nodes = qs_plan_nodes(&ours, statement);
	qs_end_statement(qs_start_statement(statement, sql, values != NULL ? values : nulls, EXEC_FLAG_EXPLAIN_ONLY));
	if (known != NULL && known->numParams > 0 && !ours.passive)
		qs_plan(&generic, copyObject(query), sql, CURSOR_OPT_PARALLEL_OK);

	/* A join's estimate depends on its inputs', so PostgreSQL's takes a run of its own. */
	if (has_more_than_scans(&ours))
		qs_plan(&theirs, query, sql, CURSOR_OPT_PARALLEL_OK);

	InitMaterializedSRF(fcinfo, 0);
	foreach(cell, ours.levels)
	{
		QsLevel    *level = lfirst(cell);
		QsLevel    *uncorrected = counterpart(ours.levels, theirs.levels, foreach_current_index(cell));
		List	   *outputs = uncorrected != NULL ? uncorrected->outputs : NIL;
		List	   *stages = uncorrected != NULL ? uncorrected->stages : NIL;
		List	   *joins = joins_to_show(level, PG_GETARG_BOOL(1), nodes);

		for (int rti = 1; rti < level->nscans; rti++)
			if (level->scans[rti] != NULL)
				put_row(result, scan_row(level->scans[rti], known != NULL ? &generic : &ours));
		for (int i = 0; i < list_length(level->outputs); i++)
			put_row(result, output_row(level, list_nth(level->outputs, i), counterpart(level->outputs, outputs, i)));
		for (int i = 0; i < list_length(joins); i++)
			put_row(result, join_row(level, list_nth(joins, i), uncorrected));
		for (int i = 0; i < list_length(level->stages); i++)
			put_row(result, stage_row(level, list_nth(level->stages, i), counterpart(level->stages, stages, i)));
	}
	return (Datum) 0;
}
