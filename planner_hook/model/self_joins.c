/*
 * self_joins.c
 *	  Looking up how often the filters on a table that is joined to itself keep the same keys.
 *
 * A key-value table has a row for each tag of a thing, and a sample seldom has two
 * rows of one thing.  So some keys of one filter are looked up under another.
 */
#include "postgres.h"

#include "model/model.h"

/* So many keys give a common overlap to within a quarter. */
#define PROBES 32

/* Of an index's entries, for all the keys of one pair. */
#define MOST_ENTRIES 1024

/* The most selective members are each compared with all that are less so. */
#define MOST_PROBING 3

typedef struct Probing
{
	QsScan	   *scan;
	Var		   *var;
	const QsKeys *keys;
	QsFactMessage *fact;
} Probing;

static void
probe(void *arg)
{
	Probing    *probing = arg;
	QsProbe    *lookup = qs_begin_probe(probing->scan, probing->var, probing->var->vartype);
	int			entries = MOST_ENTRIES;
	double		matches = 0;
	int			done = 0;

	if (lookup == NULL)
		return;
	for (; done < Min(probing->keys->count, PROBES) && lookup->tested == qs_all_predicates(probing->scan); done++)
	{
		int			own = 0;

		qs_probe_for(lookup, probing->keys->values[done], entries);
		while (qs_next_probed_row(lookup) != NULL)
			own++;
		if ((entries = lookup->entries_left) < 0)
			break;
		matches += own;
	}
	qs_end_probe(lookup);
	probing->fact->counted = done;
	probing->fact->selectivity = matches / Max(done, 1);
}

/* Is a key few enough rows that a sample hides what they have in common, and an index shows it cheaply? */
static bool
has_small_keys(QsScan *scan, const Var *var)
{
	double		values = qs_stored_values(scan->table, var->varattno);

	return 2 * values > scan->table->synopsis->uniform_rows && scan->table->synopsis_rows > values &&
		scan->table->synopsis->uniform_rows < scan->table->synopsis_rows;
}

static bool
is_more_selective(const QsJoinModel *model, int one, int other)
{
	double		difference = model->members[one]->rel->rows - model->members[other]->rel->rows;

	return difference < 0 || (difference == 0 && one < other);
}

/* Add a fact for each less selective member of a class that has the same column as one, and a filter too. */
static void
probe_class(QsJoinModel *model, const QsKeyClass *class, int member, StringInfo facts)
{
	QsScan	   *scan = model->members[member];
	Var		   *var = qs_key_of_member(class, member);
	QsKeys	   *keys = NULL;
	List	   *twins = NIL;
	int			rank = 0;
	ListCell   *cell;

	if (var == NULL || scan->npredicates == 0 || qs_tested_predicates(scan) != qs_all_predicates(scan) ||
		!scan->readable || !has_small_keys(scan, var))
		return;
	foreach(cell, class->members)
	{
		QsScan	   *other = model->members[lfirst_int(cell)];

		if (lfirst_int(cell) == member || other->table != scan->table || other->npredicates == 0 ||
			qs_key_of_member(class, lfirst_int(cell))->varattno != var->varattno)
			continue;
		if (is_more_selective(model, member, lfirst_int(cell)))
			twins = lappend_int(twins, lfirst_int(cell));
		else
			rank++;
	}
	foreach(cell, twins)
	{
		QsFactMessage fact = {.conjunct = QS_BIT(lfirst_int(cell)), .source = QS_SOURCE_PROBED};
		Probing		probing = {model->members[lfirst_int(cell)], qs_key_of_member(class, lfirst_int(cell)), .fact = &fact};

		if (rank >= MOST_PROBING)
			break;
		probing.keys = keys = keys != NULL ? keys : qs_keys_of(scan, var, true);
		if (keys->count > 0 && qs_run_on_rows(probing.scan, probe, &probing) && fact.counted > 0)
			qs_append_fact(facts, fact);
	}
}

/* Add what an index shows of one member's matches in others.  Its scans must have been evaluated. */
void
qs_probed_facts(QsJoinModel *model, int member, StringInfo facts)
{
	ListCell   *cell;

	foreach(cell, model->classes)
		probe_class(model, lfirst(cell), member, facts);
}
