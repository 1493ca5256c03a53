/*
 * rows.c
 *	  Correcting the row counts of all the tables in a query level.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/pg_class.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"

#include "scan/scan.h"

static bool
descends_from(const QsLevel *level, int rti, int ancestor)
{
	while ((rti = level->parents[rti]) != 0)
		if (rti == ancestor)
			return true;
	return false;
}

static bool
is_live_leaf(const QsScan *scan)
{
	return scan != NULL && !scan->rte->inh && !IS_DUMMY_REL(scan->rel);
}

/* Give a table without children its corrected rows, and its ancestors their new sums. */
static void
set_rows(QsScan *scan, double selectivity, const char *method)
{
	QsLevel    *level = scan->level;
	double		rows = clamp_row_est(scan->tuples * selectivity);
	double		change = rows - scan->rel->rows;

	/* A dummy rel is recognised by its path, and must keep its zero rows. */
	Assert(!scan->rte->inh && !IS_DUMMY_REL(scan->rel));
	scan->outcome = QS_CORRECTED;
	scan->method = method;
	scan->selectivity = Min(Max(selectivity, 1e-200), 1);
	scan->rel->rows = rows;

	for (int rti = level->parents[scan->rel->relid]; rti != 0; rti = level->parents[rti])
	{
		RelOptInfo *parent = level->root->simple_rel_array[rti];
		QsScan	   *above = qs_scan_of(level, rti);
		double		sum = clamp_row_est(parent->rows + change);

		/* Some versions set an appendrel's tuples to its rows. */
		if (parent->tuples == parent->rows || parent->tuples < sum)
			parent->tuples = sum;
		parent->rows = sum;
		if (above != NULL && above->outcome != QS_CORRECTED)
		{
			above->outcome = QS_CORRECTED;
			above->method = "sum of partitions";
		}
	}
}

/* Make a table's rows this many, sharing them among its partitions as they are now. */
static void
impose_rows(QsScan *scan, double rows, const char *method)
{
	QsLevel    *level = scan->level;
	double		ratio = rows / scan->rel->rows;

	if (!scan->rte->inh)
	{
		scan->tuples = Max(scan->tuples, 1);
		set_rows(scan, rows / scan->tuples, method);
		return;
	}

	for (int rti = 1; rti < level->nscans; rti++)
	{
		QsScan	   *leaf = level->scans[rti];

		if (is_live_leaf(leaf) && qs_is_supported(leaf) &&
			descends_from(level, rti, scan->rel->relid))
			impose_rows(leaf, leaf->rel->rows * ratio, method);
	}
	scan->outcome = QS_CORRECTED;
	scan->method = method;
}

/* The planner does not keep a partitioned table's size, least of all after pruning. */
static double
size_with_children(const QsScan *scan)
{
	QsLevel    *level = scan->level;
	double		live = 0;

	for (int rti = 1; rti < level->nscans; rti++)
		if (is_live_leaf(level->scans[rti]) && descends_from(level, rti, scan->rel->relid))
			live += level->scans[rti]->rel->tuples;
	return Max(live, scan->table != NULL && scan->table->has_synopsis ?
			   scan->table->synopsis_rows : qs_catalog_rows(scan->rte->relid));
}

static void
make_arrays(QsLevel *level)
{
	PlannerInfo *root = level->root;

	level->nscans = root->simple_rel_array_size;
	level->scans = palloc0(level->nscans * sizeof(QsScan *));
	level->parents = palloc0(level->nscans * sizeof(int));
	for (int rti = 1; root->append_rel_array != NULL && rti < level->nscans; rti++)
		if (root->append_rel_array[rti] != NULL)
			level->parents[rti] = root->append_rel_array[rti]->parent_relid;
}

/* Return the table if it is enabled.  If that is not known, say why in *outcome. */
static QsTable *
find_table(QsPlanning *planning, RangeTblEntry *rte, QsEvent *outcome, char **error)
{
	QsTable    *table;
	bool		current;

	if (!qs_extension_exists())
		return NULL;
	table = qs_table(rte->relid, rte->inh, &current);
	if (!current && qs_time_left(planning) <= 0)
		*outcome = QS_OUT_OF_TIME;
	else if (!current && (*error = qs_attempt(planning, qs_table_reload, table)) != NULL)
		*outcome = QS_FAILED;
	else if (table->enabled)
		return table;
	return NULL;
}

static void
add_scan(QsLevel *level, RelOptInfo *rel, QsTable *table, QsEvent outcome, char *error)
{
	QsScan	   *scan = qs_make_scan(level, rel, table);

	if (level->scans == NULL)
		make_arrays(level);
	level->scans[rel->relid] = scan;
	level->has_enabled_table |= table != NULL;
	level->planning->reads_enabled |= table != NULL;
	scan->postgres_rows = rel->rows;
	scan->error = error;
	scan->outcome = outcome;
}

static void
find_scans(QsLevel *level)
{
	PlannerInfo *root = level->root;
	bool		wants_all = level->planning->tracing || qs_has_overrides() || qs_uses_counts(level->planning);

	for (int rti = 1; rti < root->simple_rel_array_size; rti++)
	{
		RelOptInfo *rel = root->simple_rel_array[rti];
		RangeTblEntry *rte = root->simple_rte_array[rti];
		QsEvent		outcome = QS_NOT_ENABLED;
		QsTable    *table;
		char	   *error = NULL;

		if (rel == NULL || !IS_SIMPLE_REL(rel) || rte->rtekind != RTE_RELATION)
			continue;

		/* The descendants of an excluded partition are never sized, nor marked as empty. */
		if (rel->rows == 0 && !IS_DUMMY_REL(rel))
			continue;
		if (rte->relid < FirstNormalObjectId && !level->planning->tracing)
			continue;
		table = find_table(level->planning, rte, &outcome, &error);
		if (table != NULL || outcome != QS_NOT_ENABLED || wants_all ||
			(qs_unanalyzed_columns(rel, rte) != NULL && qs_statement_reads_enabled_table(level)))
			add_scan(level, rel, table, outcome, error);
	}
}

static void
analyze(void *arg)
{
	QsScan	   *scan = arg;

	qs_analyze_clauses(scan, scan->rel->baserestrictinfo);
}

static void
correct_from_facts(QsScan *scan, QsScanWork add_facts)
{
	QsPlanning *planning = scan->level->planning;
	const char *earlier = scan->method; /* from its partitions, or from a few pages */

	if (planning->passive || !qs_enabled)
		scan->outcome = QS_SWITCHED_OFF;
	else if (IS_DUMMY_REL(scan->rel))
		scan->outcome = QS_PROVED_EMPTY;
	else if (!qs_is_supported(scan))
		scan->outcome = QS_UNSUPPORTED;
	else
	{
		if (scan->level->root->glob->subplans != NIL && qs_has_time(planning) && qs_attempt(planning, analyze, scan) == NULL)
			add_facts(scan);
		qs_estimate_scan(scan, scan->rel->baserestrictinfo);
	}

	if (scan->outcome == QS_CORRECTED && scan->rte->inh)
		impose_rows(scan, scan->tuples * scan->selectivity, scan->method);
	else if (scan->outcome == QS_CORRECTED)
		set_rows(scan, scan->selectivity, scan->method);
	else if (earlier != NULL)
		scan->outcome = QS_CORRECTED;
}

/* Partitions that time or a synopsis did not reach are off by as much as the others. */
static void
extend_to_siblings(QsLevel *level)
{
	double	   *before = palloc0(level->nscans * sizeof(double));
	double	   *after = palloc0(level->nscans * sizeof(double));

	for (int pass = 0; pass < 2; pass++)
		for (int rti = 1; rti < level->nscans; rti++)
		{
			QsScan	   *scan = level->scans[rti];
			bool		has_only_pages;
			int			top;

			if (!is_live_leaf(scan) || !qs_is_supported(scan))
				continue;
			top = qs_top_scan(scan)->rel->relid;
			has_only_pages = scan->sampled_statistics != NULL && (scan->reply == NULL || scan->reply->nfactors == 0);

			if (pass == 0 && scan->outcome == QS_CORRECTED && !has_only_pages)
			{
				before[top] += scan->postgres_rows;
				after[top] += scan->rel->rows;
			}
			else if (pass == 1 && before[top] > 0 &&
					 (scan->outcome == QS_OUT_OF_TIME || has_only_pages ||
					  (scan->outcome == QS_NOTHING_TO_ADD && !scan->table->has_synopsis)))
			{
				if (scan->outcome == QS_OUT_OF_TIME)
					qs_count(QS_OUT_OF_TIME, 1);
				impose_rows(scan, Min(scan->rel->rows * after[top] / before[top], scan->tuples),
							"like its siblings");
			}
		}
}

static void
apply_override(QsScan *scan)
{
	double		rows = qs_injected_rows(scan->level, scan->rel->relids, NULL);
	const char *method = "injected";

	if (rows < 0)
	{
		rows = qs_estimator_rows(scan->level, scan->rel->relids, scan->rel->rows);
		method = "estimator";
	}
	if (rows < 0)
		return;

	/* Index paths follow the new count only if the predicates are known. */
	if (!scan->analyzed)
		qs_attempt(scan->level->planning, analyze, scan);
	impose_rows(scan, rows, method);
}

/* A foreign table's paths are its wrapper's, and paths/scan_paths.c gives them the rows. */
static void
apply_counts(QsScan *scan)
{
	double		rows = qs_watched_rows(scan->level, scan->rel->relids, scan->rel->rows);

	if (rows < 0 || rows == scan->rel->rows)
		return;
	if (!scan->analyzed && qs_is_supported(scan))
		qs_attempt(scan->level->planning, analyze, scan);
	scan->unwatched_rows = scan->rel->rows;
	scan->rel->tuples = Max(scan->rel->tuples, rows);
	scan->tuples = Max(scan->tuples, rows);
	impose_rows(scan, rows, QS_WATCHED_METHOD);
}

/* In a statement with subqueries, add_facts gets each analyzed scan before it is estimated. */
void
qs_correct_scans(QsLevel *level, QsScanWork add_facts)
{
	find_scans(level);
	if (level->scans == NULL)
		return;

	for (int rti = 1; rti < level->nscans && qs_enabled && !level->planning->passive; rti++)
	{
		QsScan	   *scan = level->scans[rti];

		if (scan != NULL && scan->rte->relid >= FirstNormalObjectId && qs_statement_reads_enabled_table(level) &&
			qs_sample_pages(scan))
			set_rows(scan, scan->selectivity, scan->method);
	}
	for (int rti = 1; rti < level->nscans; rti++)
		if (level->scans[rti] != NULL && !level->scans[rti]->rte->inh && level->scans[rti]->table)
			correct_from_facts(level->scans[rti], add_facts);

	if (level->root->append_rel_array != NULL)
		extend_to_siblings(level);

	/* A parent comes before its children in the range table, and must follow them here. */
	for (int rti = level->nscans - 1; rti > 0; rti--)
	{
		QsScan	   *scan = level->scans[rti];

		if (scan == NULL)
			continue;
		if (scan->rte->inh && scan->table != NULL)
		{
			scan->tuples = size_with_children(scan);
			correct_from_facts(scan, add_facts);
		}
		if (qs_has_overrides() && qs_enabled && !level->planning->passive &&
			!IS_DUMMY_REL(scan->rel) && qs_is_supported(scan) && qs_top_scan(scan) == scan)
			apply_override(scan);
		if (scan->rel->reloptkind == RELOPT_BASEREL && !IS_DUMMY_REL(scan->rel) &&
			(qs_is_supported(scan) || scan->rte->relkind == RELKIND_FOREIGN_TABLE))
			apply_counts(scan);

		/* A count is described once planning is over, which is too late for this. */
		if (OidIsValid(level->planning->learner) && !scan->analyzed && scan->table != NULL)
			qs_attempt(level->planning, analyze, scan);

		/* An omission was counted when it happened. */
		if (scan->outcome == QS_CORRECTED || scan->outcome != scan->omission)
			qs_count(scan->outcome, 1);
	}
}
