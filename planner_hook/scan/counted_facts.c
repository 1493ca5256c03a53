/*
 * counted_facts.c
 *	  What declared and learnt counts say about a scan's predicates.
 */
#include "postgres.h"

#include "scan/scan.h"

#define MAX_BOUNDS 16

/* A bound must exceed the independence estimate by this much to be worth a look. */
#define MIN_EXCESS 1.5

static double
selectivity_of(const QsStoredFact *fact)
{
	return Min(fact->rows / fact->table_rows, 1);
}

/* Add the counts whose every clause the scan has. */
static void
add_contained(QsScan *scan, StringInfo facts)
{
	ListCell   *cell;

	foreach(cell, scan->facts)
	{
		QsStoredFact *stored = lfirst(cell);
		uint64		bit = QS_BIT(foreach_current_index(cell));
		QsFactMessage fact = {
			.source = stored->declared ? QS_SOURCE_DECLARED : QS_SOURCE_LEARNT,
			.selectivity = selectivity_of(stored),
			.age = qs_fact_age(stored),
			.lag = stored->lag,
		};

		/* A sample of recent rows is as new as anything can be. */
		if (!stored->declared && scan->table->recent != NULL)
			fact.lag = Max(fact.lag, qs_lag(stored->changes, qs_history(scan->rte->relid).changes,
											stored->table_rows));

		for (int i = 0; i < scan->npredicates; i++)
			if (scan->predicates[i].facts & bit)
				fact.conjunct |= QS_BIT(i);
		if (!(scan->unusable_facts & bit))
			qs_append_fact(facts, fact);
	}
}

/* Return the predicates whose every clause a count has. */
static uint64
shared_predicates(const QsScan *scan, const QsStoredFact *fact)
{
	uint64		shared = qs_all_predicates(scan);

	for (int i = 0; i < scan->nclauses; i++)
	{
		bool		found = false;

		for (int j = 0; j < fact->nkeys; j++)
			found |= fact->keys[j] == scan->clauses[i].key;
		if (!found)
			shared &= ~QS_BIT(scan->clauses[i].predicate);
	}
	return shared;
}

static double
if_independent(QsScan *scan, uint64 conjunct)
{
	double		product = 1;

	for (int i = 0; i < scan->npredicates; i++)
		if (conjunct & QS_BIT(i))
			product *= qs_predicate_selectivity(scan, &scan->predicates[i]);
	return product;
}

/* The rows of a count that has other clauses too are still rows of the predicates it shares. */
static void
add_bounds(QsScan *scan, StringInfo facts)
{
	QsFactMessage bounds[MAX_BOUNDS];
	int			nbounds = 0;
	ListCell   *cell;

	foreach(cell, scan->table->facts)
	{
		QsStoredFact *stored = lfirst(cell);
		uint64		shared = shared_predicates(scan, stored);
		int			i = 0;

		if (shared == 0 || qs_fact_age(stored) >= 1 || stored->lag > QS_MAX_LAG ||
			list_member_ptr(scan->facts, stored) ||
			selectivity_of(stored) <= MIN_EXCESS * if_independent(scan, shared))
			continue;

		while (i < nbounds && (uint64) bounds[i].conjunct != shared)
			i++;
		if (i == nbounds && nbounds < MAX_BOUNDS)
			bounds[nbounds++] = (QsFactMessage) {.conjunct = shared, .source = QS_SOURCE_AT_LEAST};
		if (i < nbounds && selectivity_of(stored) > bounds[i].selectivity)
		{
			bounds[i].selectivity = selectivity_of(stored);
			bounds[i].age = qs_fact_age(stored);
		}
	}
	for (int i = 0; i < nbounds; i++)
		qs_append_fact(facts, bounds[i]);
}

void
qs_counted_facts(QsScan *scan, StringInfo facts)
{
	add_contained(scan, facts);
	if (!scan->rte->inh && (scan->readable || qs_allow_leakproof))
		add_bounds(scan, facts);
}
