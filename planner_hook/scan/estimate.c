/*
 * estimate.c
 *	  Estimating one conjunction on one table: gather the facts, and ask Python.
 */
#include "postgres.h"

#include "catalog/pg_class.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/restrictinfo.h"

#include "scan/scan.h"

/* With this share of its rows newer than pg_statistic, a synopsis knows one column better too. */
#define MIN_DRIFT 0.002

/* The planner's idea of a table's size is kept unless it is off by this factor. */
#define MIN_SIZE_ERROR 1.25

/* Fetching and sorting this many rows takes about a tenth of a millisecond. */
#define SHORT_PAGE 100

typedef struct Estimation
{
	QsScan	   *scan;
	List	   *rinfos;
} Estimation;

QsScan *
qs_make_scan(QsLevel *level, RelOptInfo *rel, QsTable *table)
{
	QsScan	   *scan = palloc0(sizeof(QsScan));

	scan->level = level;
	scan->rel = rel;
	scan->rte = level->root->simple_rte_array[rel->relid];
	scan->table = table;
	scan->tuples = scan->live_rows = rel->tuples;
	scan->outcome = QS_NOT_ENABLED;
	return scan;
}

bool
qs_is_supported(const QsScan *scan)
{
	ListCell   *cell;

	foreach(cell, scan->rel->baserestrictinfo)
		if (IsA(lfirst_node(RestrictInfo, cell)->clause, CurrentOfExpr))
			return false;
	return scan->rte->tablesample == NULL && scan->rte->relkind != RELKIND_FOREIGN_TABLE;
}

/* Say, once, what else was done to a scan. */
void
qs_add_note(QsScan *scan, char *note)
{
	if (scan->note == NULL || strstr(scan->note, note) == NULL)
		scan->note = scan->note != NULL ? psprintf("%s; %s", scan->note, note) : note;
}

static int
count_unknown(const QsScan *scan)
{
	int			count = 0;

	for (int i = 0; i < scan->npredicates; i++)
		count += qs_equals_unknown(&scan->predicates[i]);
	return count;
}

static bool
has_subquery_facts(const QsScan *scan)
{
	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].from_subquery)
			return true;
	return false;
}

/* Decide without the synopsis, since loading that starts Python. */
static bool
synopsis_could_help(QsScan *scan)
{
	QsTable    *table = scan->table;
	int			count = table->recent != NULL || table->drift > MIN_DRIFT;

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].storable)
			count += scan->predicates[i].well_estimated ? 1 : 2;
	for (int i = 0; i < scan->npredicates && count < 2 && table->builds; i++)
		count += scan->predicates[i].storable && qs_is_poorly_listed(scan, &scan->predicates[i]);
	return (count >= 2 || count_unknown(scan) >= 2) && table->builds;
}

/* The planner goes by pages, which updates add to and deletes leave as they are. */
static double
live_rows(const QsScan *scan)
{
	QsTable    *table = scan->table;
	double		rows = table->recent != NULL ? table->recent->survivors + table->recent->total :
		table->has_synopsis && table->lag == 0 && !scan->rte->inh ? table->synopsis_rows : scan->tuples;

	/* A stored count is a share of the planner's figure. */
	if (table->facts != NIL || (rows < scan->tuples * MIN_SIZE_ERROR && scan->tuples < rows * MIN_SIZE_ERROR))
		return scan->tuples;
	return Max(rows, 1);
}

/* Does a predicate keep few rows by the sample of old rows and by that of new ones? */
static bool
keeps_few_rows(QsScan *scan, const QsPredicate *predicate)
{
	QsTable    *table = scan->table;
	int			nrows = table->synopsis->uniform_rows;
	const uint16 *counts = predicate->column->uniform_counts;
	const uint8 *end = predicate->passes + predicate->passes_size;
	int			passing = 0;
	double		rows = 0;

	for (const uint8 *next = predicate->passes; (next = memchr(next, QS_PASSES, end - next)) != NULL; next++)
		passing += counts[next - predicate->passes];
	for (int row = 0; predicate->recent_passes != NULL && row < table->recent->nrows; row++)
		if (predicate->recent_passes[row])
			rows += table->recent->weights[row];
	return rows + passing * table->synopsis_rows / nrows <= 4 * SHORT_PAGE;
}

/*
 * Is this a query for a page of one table's rows, of which an index leaves so few
 * that reading them all takes less time than asking Python?
 */
static bool
is_short_page(QsScan *scan)
{
	PlannerInfo *root = scan->level->root;

	if (root->limit_tuples <= 0 || root->parent_root != NULL || scan->table->facts != NIL ||
		bms_membership(root->all_baserels) != BMS_SINGLETON || !synopsis_could_help(scan))
		return false;
	for (int i = 0; i < scan->npredicates; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];

		if (!qs_is_indexed(scan, predicate) || scan->tuples * qs_predicate_selectivity(scan, predicate) > SHORT_PAGE)
			continue;
		qs_evaluate(scan);
		if (predicate->located && keeps_few_rows(scan, predicate))
			return true;
	}
	return false;
}

static QsReply *
ask_python(QsScan *scan, uint64 cache_key)
{
	QsPlanning *planning = scan->level->planning;
	StringInfoData facts;
	StringInfoData request;
	QsReply    *reply;
	bool		worthwhile;

	if (synopsis_could_help(scan))
		qs_evaluate(scan);

	initStringInfo(&facts);
	qs_joint_facts(scan, &facts);
	qs_counted_facts(scan, &facts);
	qs_fetched_facts(scan, &facts);
	qs_index_facts(scan, live_rows(scan), &facts);
	worthwhile = facts.len > 0 || has_subquery_facts(scan) || qs_tested_predicates(scan) != 0;
	if (count_unknown(scan) >= 2 && scan->table->has_synopsis && (scan->readable || qs_allow_leakproof))
	{
		qs_start_python_for(planning);
		worthwhile |= qs_table_synopsis(scan->table) != NULL;
	}
	if (!worthwhile && !planning->tracing)
	{
		qs_cache_reply(planning, cache_key, NULL);
		return NULL;
	}

	qs_single_facts(scan, &facts);
	qs_request_begin(planning, &request, (QsRequestMessage) {
		.table_count = 1,
			.wants_subsets = scan->rel->indexlist != NIL,
			.wants_details = planning->tracing,
	});
	qs_request_add_scan(&request, scan, (scan->rte->inh ? scan->postgres_rows : scan->rel->rows) / Max(scan->tuples, 1),
						&facts);
	pfree(facts.data);

	reply = qs_request_send(planning, &request, cache_key);
	if (reply != NULL && !worthwhile)
		reply->nfactors = 0;
	return reply;
}

static void
estimate(void *arg)
{
	Estimation *estimation = arg;
	QsScan	   *scan = estimation->scan;
	QsPlanning *planning = scan->level->planning;

	if (!scan->analyzed)
		qs_analyze_clauses(scan, estimation->rinfos);
	if (scan->npredicates == 0)
	{
		scan->outcome = QS_NO_PREDICATES;
		return;
	}

	if (scan->facts == NIL && qs_unique_key_decides(scan->rel) && !qs_is_worth_counting(scan))
	{
		scan->outcome = QS_UNIQUE_KEY;
		return;
	}

	if (is_short_page(scan))
	{
		scan->outcome = QS_FEW_ROWS;
		return;
	}

	/* A partitioned table's rows are the sum of its partitions', unless a fact says otherwise. */
	if (scan->facts != NIL ||
		(!scan->rte->inh &&
		 (planning->tracing || has_subquery_facts(scan) || synopsis_could_help(scan) || qs_is_worth_counting(scan) || scan->table->facts != NIL ||
		  (scan->npredicates > 1 && scan->rel->statlist != NIL))))
	{
		uint64		cache_key = qs_mix(scan->cache_key, (scan->rel->indexlist != NIL) + 2 * qs_is_worth_counting(scan));

		/* No sample of new rows is taken for a lookup, so nothing else tells that its count is out of date. */
		if (qs_unique_key_decides(scan->rel))
			cache_key = qs_mix(qs_mix(cache_key, qs_tally(scan->rte->relid).written), qs_history(scan->rte->relid).changes);
		if (!qs_cached_reply(planning, cache_key, &scan->reply))
			scan->reply = ask_python(scan, cache_key);
	}

	if (scan->reply != NULL && scan->reply->nfactors > 0)
	{
		scan->outcome = QS_CORRECTED;
		scan->method = qs_method_name();
		scan->selectivity = qs_reply_selectivity(scan->reply, qs_all_predicates(scan));
		scan->live_rows = scan->rte->inh ? Max(scan->tuples, 1) : live_rows(scan);
		scan->selectivity *= scan->live_rows / Max(scan->tuples, 1);
	}
	else if (scan->omission != QS_CORRECTED)
		scan->outcome = scan->omission;
	else if (!scan->readable && scan->table->has_synopsis)
		scan->outcome = QS_NOT_PERMITTED;
	else if (scan->table->damaged)
		scan->outcome = QS_SYNOPSIS_UNUSABLE;
	else
		scan->outcome = planning->cut_short ? QS_OUT_OF_TIME : QS_NOTHING_TO_ADD;
}

/* Like qs_attempt(), but start again if a predicate fails on a sampled value. */
char *
qs_attempt_on_samples(QsPlanning *planning, QsScan **scans, int nscans, QsWork work, void *arg)
{
	for (;;)
	{
		char	   *error = qs_attempt(planning, work, arg);
		bool		again = false;

		for (int i = 0; error != NULL && i < nscans; i++)
			if (scans[i] != NULL && scans[i]->evaluating)
			{
				scans[i]->omission = planning->cut_short ? QS_OUT_OF_TIME :
					scans[i]->timed_out ? QS_PREDICATE_COSTLY : QS_PREDICATE_FAILED;
				qs_count(scans[i]->omission, 1);
				scans[i]->evaluating = scans[i]->timed_out = false;
				again = true;
			}
		if (!again)
			return error;
	}
}

/* Set the outcome of a scan on an enabled table, and its selectivity if that is corrected. */
void
qs_estimate_scan(QsScan *scan, List *rinfos)
{
	QsPlanning *planning = scan->level->planning;
	Estimation	estimation = {scan, rinfos};

	/* A join needs its tables' predicates, even where their rows are certain. */
	bool		is_alone = bms_membership(scan->level->root->all_baserels) == BMS_SINGLETON;

	if (rinfos == NIL)
	{
		scan->outcome = QS_NO_PREDICATES;
		scan->analyzed = scan->readable = true;
		scan->cache_key = scan->table->generation;
	}
	else if (is_alone && !planning->learning && scan->table->facts == NIL &&
			 qs_unique_key_decides(scan->rel))
		scan->outcome = QS_UNIQUE_KEY;
	else if (qs_time_left(planning) <= 0)
		scan->outcome = QS_OUT_OF_TIME;
	else if ((scan->error = qs_attempt_on_samples(planning, &scan, 1, estimate, &estimation)) != NULL)
		scan->outcome = scan->timed_out ? QS_PREDICATE_COSTLY :
			planning->cut_short ? QS_OUT_OF_TIME : QS_FAILED;
}

/* A RestrictInfo wants its ANDs and ORs flat, which a replaced column may have undone. */
static List *
restrictions_of(PlannerInfo *root, List *clauses)
{
	List	   *flat = make_ands_implicit((Expr *) eval_const_expressions(root, (Node *) make_ands_explicit(clauses)));
	ListCell   *cell;

	foreach(cell, flat)
		lfirst(cell) = make_simple_restrictinfo(root, lfirst(cell));
	return flat;
}

/*
 * Estimate a scan's table under more clauses, which are bare, and with or without
 * its own.  The result has a copy of the relation, with those rows.
 */
QsScan *
qs_scan_with(QsScan *scan, bool own_clauses, List *more)
{
	PlannerInfo *root = scan->level->root;
	RelOptInfo *rel = memcpy(palloc(sizeof(RelOptInfo)), scan->rel, sizeof(RelOptInfo));
	QsScan	   *other = qs_make_scan(scan->level, rel, scan->table);
	double		most = own_clauses ? rel->rows : Max(scan->tuples, 1);
	List	   *added = restrictions_of(root, more);

	rel->baserestrictinfo = own_clauses ? list_concat_copy(rel->baserestrictinfo, added) : added;
	rel->rows = other->postgres_rows = most * clauselist_selectivity(root, added, rel->relid, JOIN_INNER, NULL);
	other->tuples = other->live_rows = scan->tuples;

	qs_estimate_scan(other, rel->baserestrictinfo);
	if (other->outcome == QS_CORRECTED)
		rel->rows = Min(other->tuples * other->selectivity, most);
	return other;
}

/* Return the selectivity of some of a corrected scan's predicates. */
double
qs_scan_selectivity(QsScan *scan, uint64 conjunct)
{
	double		selectivity = 1;

	Assert((conjunct & ~qs_all_predicates(scan)) == 0);
	if (conjunct == qs_all_predicates(scan))
		return scan->selectivity;

	if (scan->reply != NULL && scan->reply->nfactors > 0)
		selectivity = qs_reply_selectivity(scan->reply, conjunct);
	else
		for (int i = 0; i < scan->npredicates; i++)
			if (conjunct & QS_BIT(i))
				selectivity *= qs_predicate_selectivity(scan, &scan->predicates[i]);
	return Max(selectivity, scan->selectivity);
}
