/*
 * index_facts.c
 *	  Counting the rows of a joined table, where an index leaves few.
 *
 * No sample can tell one rare key of a large table from another, or three rows from
 * none.  Yet such a table usually drives its join, and its error multiplies.  The rows
 * that are counted are those that the query is about to read.
 */
#include "postgres.h"

#include "access/xact.h"

#include "scan/scan.h"

/* Reading so many rows takes about as long as the rest of an estimate. */
#define MOST_ENTRIES 256

/* The catalog's figure for a rare key is that of an average one, and may be this much too high. */
#define MOST_EXPECTED (4 * MOST_ENTRIES)

typedef struct Counting
{
	QsScan	   *scan;
	double		live_rows;
	QsFactMessage fact;
} Counting;

/* Is a scan part of a larger query, and narrowed by an equality that may leave an index few entries? */
bool
qs_is_worth_counting(QsScan *scan)
{
	PlannerInfo *root = scan->level->root;

	if ((bms_membership(root->all_baserels) != BMS_MULTIPLE && root->parent_root == NULL) ||
		scan->rel->reloptkind != RELOPT_BASEREL ||
		scan->rte->inh || !scan->readable || !scan->table->builds || IsolationIsSerializable())
		return false;

	/* A lookup by its key alone is taken to find its row. */
	if (qs_unique_key_decides(scan->rel))
		return scan->npredicates > 1;
	for (int i = 0; i < scan->npredicates && scan->tuples > MOST_EXPECTED; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];

		if (predicate->storable && predicate->shape == QS_SHAPE_POINTS && IsA(linitial(predicate->folded), OpExpr) &&
			qs_is_indexed(scan, predicate) && scan->tuples * qs_predicate_selectivity(scan, predicate) <= MOST_EXPECTED)
			return true;
	}
	return false;
}

static void
count(void *arg)
{
	Counting   *counting = arg;
	QsProbe    *probe = qs_begin_probe(counting->scan, NULL, InvalidOid);
	double		rows = 0;

	if (probe == NULL)
		return;
	qs_probe_for(probe, 0, MOST_ENTRIES);
	while (qs_next_probed_row(probe) != NULL)
		rows++;
	counting->fact = (QsFactMessage) {probe->tested, probe->entries_left >= 0 ? QS_SOURCE_INDEX : QS_SOURCE_AT_LEAST,
	rows / Max(counting->live_rows, 1)};
	qs_end_probe(probe);
}

/* Add the count, or with too many entries a lower bound. */
void
qs_index_facts(QsScan *scan, double live_rows, StringInfo facts)
{
	Counting	counting = {scan, live_rows};

	if (qs_is_worth_counting(scan) && qs_run_on_rows(scan, count, &counting) && counting.fact.conjunct != 0 &&
		(counting.fact.source == QS_SOURCE_INDEX || counting.fact.selectivity > 0))
		qs_append_fact(facts, counting.fact);
}
